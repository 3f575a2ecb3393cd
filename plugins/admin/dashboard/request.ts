const TIMEOUT_MILLISECONDS = 10_000;

/** Throws the server's own message if it refuses. */
export async function get<Answer>(path: string, query: Record<string, string>): Promise<Answer> {
  // Without the user and password that the page's own URL may have, which fetch refuses.
  const url = new URL(`${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MILLISECONDS) });
  const answer = await response.json();
  if (response.ok) return answer;
  throw new Error(answer.error);
}
