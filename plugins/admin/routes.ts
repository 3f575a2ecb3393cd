// What a plugin needs to add a route to the admin server.
import type { Writable } from 'node:stream';
import { defineKey, type Key, type z } from 'maglev-lb';

export interface AdminRequest {
  /** The request carried the token. The read-only token does not count. */
  readonly authorized: boolean;
  /** The path's parameters, decoded: `id` for a route at `/api/acl/:id`. */
  readonly params: Readonly<Record<string, string>>;
  /** Aborts when the client leaves or the balancer stops. */
  readonly signal: AbortSignal;
  /** The body's media type, in lower case and without parameters. */
  readonly contentType: string;
  /** The query, validated. A bad one ends the request with 400 and the key path. */
  query<Schema extends z.ZodType>(schema: Schema): z.output<Schema>;
  /** A JSON body of at most 64 KiB, validated likewise. */
  json<Schema extends z.ZodType>(schema: Schema): Promise<z.output<Schema>>;
  /** The body. One past the limit ends the request with 413, and too many large ones at once with 503. */
  bytes(limit: number): Promise<Buffer>;
  /** Begins an answer that is not one JSON value. It ends when the handler has finished. */
  stream(contentType: string, status?: number): Writable;
}

export interface AdminRoute {
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** A segment such as `:id` matches any one segment. A route that has fixed text there comes first. */
  readonly path: string;
  /** Whether it needs the token. Only a GET can do without, and off loopback it then needs the read-only one. */
  readonly token: boolean;
  /** An OpenAPI 3.1 operation. Its security and its error responses are filled in. */
  readonly openapi: { readonly summary: string; readonly [field: string]: unknown };
  /** What it returns is sent as JSON, unless it calls `stream`. A `UserError` is answered with 400. */
  handle(request: AdminRequest): unknown;
}

export interface AdminRoutes {
  add(route: AdminRoute): void;
}

/** For `controller.find`, in a `start` tap. */
export const adminRoutes: Key<AdminRoutes> = defineKey('admin.routes');

export interface ShownProblem {
  /** Such as `vips.www.pools[0]`. */
  readonly path: string;
  readonly message: string;
}

/** Ends a request with a status, and `{ error, problems }` as its body. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly problems: readonly ShownProblem[] = [],
  ) {
    super(message);
  }
}

/** Part of a running balancer, which a request may come too early for. */
export function ready<Value>(value: Value | undefined): Value {
  if (value === undefined) throw new HttpError(503, 'the balancer is starting. Try again');
  return value;
}
