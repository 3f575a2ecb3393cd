// The keys that the plugin adds to a config.
import { configKey, schemas, z } from 'maglev-lb';
import type { dns } from './dns.ts';
import type { http, https } from './http.ts';
import type { udp } from './udp.ts';

const MOST_CHECKS = 16;

const period = schemas.duration.refine((ms) => ms >= 10, 'is too short. Use at least "10ms"');

/** What every check has. */
export const commonShape = {
  type: schemas.name.transform((name) => name.toLowerCase()),
  port: schemas.port.optional(),
  /** From the start of one run to the start of the next. */
  interval: period.prefault('2s'),
  /** For a whole run, from connecting to the last byte. */
  timeout: period.prefault('1s'),
  /** A run starts up to this much early or late. The default is a tenth of the interval. */
  jitter: schemas.duration.optional(),
  /** Passes in a row that bring a backend up. */
  rise: schemas.integer(1, 1000).default(2),
  /** Failures in a row that take it down. */
  fall: schemas.integer(1, 1000).default(3),
  /** Goes to the VIP's address, through the VIP's tunnel to the backend. */
  tunnel: schemas.boolean.default(false),
};

type Written<Name, Type extends { options: z.ZodType }> = { type: Name } & z.input<Type['options']>;

export type CheckInput = Omit<z.input<z.ZodObject<typeof commonShape>>, 'type'> &
  (
    | { type: 'tcp' }
    | Written<'http', typeof http>
    | Written<'https', typeof https>
    | Written<'udp', typeof udp>
    | Written<'dns', typeof dns>
    // A type that another plugin adds.
    | { type: string & {}; [option: string]: unknown }
  );

declare module 'maglev-lb' {
  interface PoolKeys {
    /** Health checks for the backends of this pool and of the pools inside it. */
    checks?: readonly CheckInput[];
  }
  interface VipKeys {
    /** With every backend down, sends flows to all of them instead of dropping. */
    failOpen?: boolean;
  }
}

/** The keys of a check's own type are validated later, when every plugin has added its types. */
const check = z.looseObject(commonShape).refine(({ jitter = 0, interval }) => jitter <= interval, {
  path: ['jitter'],
  error: 'is longer than the interval. Shorten it',
});
export type WrittenCheck = z.output<typeof check>;

export const checks = configKey(
  'pool',
  'checks',
  z.array(check).max(MOST_CHECKS, `a pool has at most ${MOST_CHECKS} checks. Remove some`).default([]),
);
export const failOpen = configKey('vip', 'failOpen', schemas.boolean.default(false));
