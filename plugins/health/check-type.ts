// What a kind of check is, for ours and for other plugins' alike.
import type { Socket as DatagramSocket } from 'node:dgram';
import type { Socket } from 'node:net';
import { type Address, defineKey, type z } from 'maglev-lb';

/** Where one run of a check goes. Its sockets are closed when the run passes, fails or times out. */
export interface CheckTarget {
  /** The backend's address, or the VIP's in a check through the tunnel. */
  readonly address: Address;
  readonly port: number;
  /** Aborted when the run is over. Use it to release anything else. */
  readonly signal: AbortSignal;
  /** A TCP connection. An error on it fails the run. */
  connectTcp(): Promise<Socket>;
  /** A connected UDP socket. An error on it fails the run. */
  connectUdp(): Promise<DatagramSocket>;
}

export interface CheckType<Schema extends z.ZodObject = z.ZodObject> {
  /** The `type` in a config, in lower case. */
  readonly name: string;
  /** The keys beside those that every check has. Their values must be plain data. */
  readonly options: Schema;
  /** Without one, a check must give its `port`. A type that uses no port gives 0. */
  readonly defaultPort?: number;
  /** Allows `tunnel: true`. Set it only if `run` reaches the backend by the target's sockets alone. */
  readonly canTunnel?: boolean;
  /** Resolves if the backend is healthy. The message of a rejection is the reason that it is not. */
  run(target: CheckTarget, options: z.output<Schema>): Promise<void>;
}

export interface CheckTypes {
  /** Call it in a `check` tap. Adding the same object again does nothing. */
  add<Schema extends z.ZodObject>(type: CheckType<Schema>): void;
}
export const checkTypes = defineKey<CheckTypes>('health.types');

/** Gives `run` the types of the options. */
export function defineCheckType<Schema extends z.ZodObject>(type: CheckType<Schema>): CheckType<Schema> {
  return type;
}
