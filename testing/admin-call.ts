// The client's end of an HTTP request that never leaves the process.
import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { Key } from '../core/key.ts';

export interface AdminCall {
  /** Text and bytes are sent as they are, and any other value as JSON. */
  readonly body?: unknown;
  /** The default is `application/json`. */
  readonly contentType?: string;
  /** Whether the request carries the token. The default is true. */
  readonly token?: boolean;
}

export interface AdminResponse {
  readonly status: number;
  readonly body: Buffer;
  /** The parsed body, if the answer is JSON. */
  readonly json?: unknown;
}

/** Opens a connection to the admin server, on which it takes `token`. */
export type ConnectToAdmin = (
  find: <Value>(key: Key<Value>) => Value | undefined,
  token: string,
) => Promise<Duplex>;

const TOKEN = 'test-kit';

export async function callAdmin(
  connect: (token: string) => Promise<Duplex>,
  method: string,
  path: string,
  { body, contentType = 'application/json', token = true }: AdminCall,
): Promise<AdminResponse> {
  const { request } = await import('node:http');
  const payload = typeof body === 'string' || body instanceof Uint8Array ? body : JSON.stringify(body);
  const headers = {
    ...(token && { authorization: `Bearer ${TOKEN}` }),
    ...(payload !== undefined && {
      'content-type': contentType,
      'content-length': Buffer.byteLength(payload),
    }),
  };
  const connection = await connect(TOKEN);
  try {
    const sent = request({ method, path, headers, createConnection: () => connection }).end(payload);
    const [response] = (await once(sent, 'response')) as [IncomingMessage];
    const bytes = await buffer(response);
    const isJson = response.headers['content-type']?.startsWith('application/json');
    return {
      status: response.statusCode as number,
      body: bytes,
      ...(isJson && { json: JSON.parse(`${bytes}`) }),
    };
  } finally {
    connection.destroy();
  }
}
