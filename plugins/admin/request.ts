// One request, as a route's handler sees it.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Writable } from 'node:stream';
import { formatPath, type KeyPath, type Problem, type z } from '../../core/index.ts';
import { type AdminRequest, HttpError, type ShownProblem } from './routes.ts';

const JSON_LIMIT = 64 * 1024;

export function showProblems(problems: readonly Problem[]): ShownProblem[] {
  return problems.map(({ path, message }) => ({ path: formatPath(path), message }));
}

export function badRequest(problems: readonly Problem[]): HttpError {
  const shown = showProblems(problems);
  const lines = shown.map(({ path, message }) => (path ? `${path}: ${message}` : message));
  return new HttpError(400, lines.join('\n'), shown);
}

function validate<Schema extends z.ZodType>(schema: Schema, value: unknown): z.output<Schema> {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw badRequest(
    result.error.issues.flatMap((issue) => {
      const path = issue.path as KeyPath;
      if (issue.code !== 'unrecognized_keys') return { path, message: issue.message };
      return issue.keys.map((key) => ({ path: [...path, key], message: 'unknown key. Remove it' }));
    }),
  );
}

export class Exchange implements AdminRequest {
  readonly signal: AbortSignal;
  readonly contentType: string;

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly search: string,
    readonly authorized: boolean,
  ) {
    const abort = new AbortController();
    response.once('close', () => abort.abort());
    this.signal = abort.signal;
    this.contentType = (request.headers['content-type'] ?? '').split(';')[0].trim().toLowerCase();
  }

  query<Schema extends z.ZodType>(schema: Schema): z.output<Schema> {
    // A form sends its empty fields too.
    const given = [...new URLSearchParams(this.search)].filter(([, value]) => value !== '');
    return validate(schema, Object.fromEntries(given));
  }

  async json<Schema extends z.ZodType>(schema: Schema): Promise<z.output<Schema>> {
    const text = (await this.bytes(JSON_LIMIT)).toString().trim();
    let value: unknown;
    try {
      value = JSON.parse(text || '{}');
    } catch {
      throw badRequest([{ path: [], message: 'the body is not valid JSON' }]);
    }
    return validate(schema, value);
  }

  bytes(limit: number): Promise<Buffer> {
    const { request, response } = this;
    const tooLarge = new HttpError(413, `the body is past the limit of ${limit.toLocaleString('en')} bytes`);
    if (Number(request.headers['content-length']) > limit) return Promise.reject(tooLarge);
    if (request.headers.expect !== undefined) response.writeContinue();
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = [];
      let size = 0;
      request.on('data', (chunk: Buffer) => {
        size += chunk.length;
        if (size <= limit) chunks.push(chunk);
        else reject(tooLarge);
      });
      request.once('end', () => resolve(Buffer.concat(chunks)));
      request.once('error', () => reject(new HttpError(400, 'the body was cut off')));
    });
  }

  stream(contentType: string, status = 200): Writable {
    this.response.writeHead(status, { 'content-type': contentType }).flushHeaders();
    return this.response;
  }
}
