// One request, as a route's handler sees it.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Writable } from 'node:stream';
import { formatPath, type KeyPath, MAX_CONFIG_BYTES, type Problem, type z } from 'maglev-lb';
import type { Access } from './guard.ts';
import { type AdminRequest, HttpError, type ShownProblem } from './routes.ts';

const JSON_LIMIT = 64 * 1024;
/** Room for the config that is being applied, and for the next. */
const MOST_BODY_BYTES = 2 * MAX_CONFIG_BYTES;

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

/** The bytes of body that each request holds, from their arrival until its handler has finished. */
export class Bodies {
  private readonly sizes = new Map<object, number>();
  private total = 0;

  /** Whether there is room for a body to grow to this size. A small one always fits, and so does a lone one. */
  grow(owner: object, size: number): boolean {
    this.release(owner);
    if (size <= JSON_LIMIT) return true;
    if (this.total > 0 && this.total + size > MOST_BODY_BYTES) return false;
    this.sizes.set(owner, size);
    this.total += size;
    return true;
  }

  release(owner: object): void {
    this.total -= this.sizes.get(owner) ?? 0;
    this.sizes.delete(owner);
  }
}

interface Arrival {
  readonly search: string;
  readonly params: Readonly<Record<string, string>>;
  readonly access: Access;
  readonly bodies: Bodies;
}

export class Exchange implements AdminRequest {
  readonly signal: AbortSignal;
  readonly contentType: string;
  readonly params: Readonly<Record<string, string>>;
  readonly access: Access;
  readonly authorized: boolean;
  private readonly search: string;
  private readonly bodies: Bodies;
  private isFinished = false;

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    { search, params, access, bodies }: Arrival,
  ) {
    this.search = search;
    this.params = params;
    this.access = access;
    this.authorized = access === 'full';
    this.bodies = bodies;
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
      const giveUp = (error: HttpError): void => {
        request.off('data', take);
        chunks.length = 0;
        reject(error);
      };
      const take = (chunk: Buffer): void => {
        size += chunk.length;
        if (size > limit) giveUp(tooLarge);
        else if (this.isFinished || this.bodies.grow(this, size)) chunks.push(chunk);
        else giveUp(new HttpError(503, 'the balancer is taking in other large requests. Try again'));
      };
      const cutOff = (): void => giveUp(new HttpError(400, 'the body was cut off'));
      if (request.destroyed) return cutOff();
      request.on('data', take).once('error', cutOff);
      request.once('end', () => resolve(Buffer.concat(chunks.splice(0))));
    });
  }

  /** The handler has ended, and holds the body no longer. */
  finish(): void {
    this.isFinished = true;
    this.bodies.release(this);
  }

  stream(contentType: string, status = 200): Writable {
    this.response.writeHead(status, { 'content-type': contentType }).flushHeaders();
    return this.response;
  }
}
