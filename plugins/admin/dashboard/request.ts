// Calls the admin API, and puts what goes wrong in an operator's words.
import type { ShownProblem } from '../routes.ts';

const READ_MILLISECONDS = 10_000;
/** The balancer itself gives up on a change after a minute. */
const CHANGE_MILLISECONDS = 70_000;

export class RequestError extends Error {
  /** `status` is 0 if there was no answer. */
  constructor(
    readonly status: number,
    message: string,
    readonly problems: readonly ShownProblem[] = [],
  ) {
    super(message);
  }
}

let token = '';

/** Sends this token with every request from now on. An empty one sends none. */
export function useToken(text: string): void {
  token = text;
}

async function send<Answer>(path: string, body: object | undefined, milliseconds: number): Promise<Answer> {
  // Without the user and password that the page's own URL may have, which fetch refuses.
  const url = new URL(path, location.origin + location.pathname);
  const signal = AbortSignal.timeout(milliseconds);
  const lost = (): never => {
    throw new RequestError(0, signal.aborted ? 'it does not answer' : 'it cannot be reached');
  };
  const response = await fetch(url, {
    method: body ? 'POST' : 'GET',
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body: JSON.stringify(body),
    signal,
  }).catch(lost);
  const answer = await response.json().catch((error) => (error instanceof SyntaxError ? undefined : lost()));
  if (response.ok && answer) return answer;
  const { status } = response;
  if (typeof answer?.error !== 'string')
    throw new RequestError(status, `something else answers in its place, with the HTTP status ${status}`);
  throw new RequestError(status, status === 401 ? 'it needs the right token' : answer.error, answer.problems);
}

export function get<Answer>(path: string, query: Record<string, string>): Promise<Answer> {
  return send(`${path}?${new URLSearchParams(query)}`, undefined, READ_MILLISECONDS);
}

export function post<Answer>(path: string, body: object): Promise<Answer> {
  return send(path, body, CHANGE_MILLISECONDS);
}
