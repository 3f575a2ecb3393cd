// Turns the checks that a config's pools list into checks that can run.
import { AsyncResource } from 'node:async_hooks';
import { createHash } from 'node:crypto';
import { inspect } from 'node:util';
import {
  type Config,
  type KeyPath,
  type Pool,
  type Report,
  schemas,
  UserError,
  validate,
  z,
} from 'maglev-lb';
import type { CheckType, CheckTypes } from './check-type.ts';
import { checks, commonShape, type WrittenCheck } from './keys.ts';
import type { Timing } from './scheduler.ts';

export interface Check extends Timing {
  /** The same for checks that do the same, however and wherever they are written. */
  readonly id: string;
  readonly type: CheckType;
  /** The type's, in the context of the plugin that added it, which is then blamed for what it leaves behind. */
  readonly run?: CheckType['run'];
  readonly options: Record<string, unknown>;
  /** Unset only through a tunnel, where it is the VIP's. */
  readonly port: number | undefined;
  readonly tunnel: boolean;
}

/** By the name of the pool. It leaves out the pools with none. */
export type PoolChecks = ReadonlyMap<string, readonly Check[]>;

/** Beside a type's own keys, so that a misspelt key of either kind gets its suggestion. */
const commonKeys = Object.fromEntries(Object.keys(commonShape).map((key) => [key, z.unknown().optional()]));

function idOf(parts: unknown): string {
  const whole = { depth: null, maxArrayLength: null, maxStringLength: null, customInspect: false };
  const text = inspect(parts, { ...whole, sorted: true });
  return createHash('sha256').update(text).digest('base64').slice(0, 16);
}

/** The pools that this shard's VIPs reach. */
function poolsInUse({ vips, pools }: Config): Set<string> {
  const names = new Set(vips.flatMap((vip) => vip.pools));
  for (const name of names) for (const inner of pools.get(name)?.pools ?? []) names.add(inner);
  return names;
}

/** The shards of a file share their pools, and a command that reads them all must not pay for each again. */
const alreadyRead = new WeakMap<Pool, readonly Check[]>();
/** Nor for going through them all, once every check is known to be good with the same types. */
const allRead = new WeakMap<Config['pools'], { types: readonly CheckType[]; read: PoolChecks }>();

export class CheckReader implements CheckTypes {
  private readonly types = new Map<string, Pick<Check, 'type' | 'run'> & { schema: z.ZodObject }>();

  add(type: CheckType): void {
    const known = this.types.get(type.name)?.type;
    if (known === type) return;
    const name = JSON.stringify(type.name);
    if (known) throw new UserError(`there is a check type named ${name} already. Choose another name`);
    if (!/^[a-z][a-z\d-]*$/.test(type.name))
      throw new UserError(`the check type ${name} needs a name of lower-case words joined by hyphens`);
    const taken = Object.keys(type.options.shape).find((key) => Object.hasOwn(commonKeys, key));
    if (taken) throw new UserError(`the check type ${name} has "${taken}", as every check does. Remove it`);
    const run = AsyncResource.bind<CheckType['run'], unknown>((target, options) => type.run(target, options));
    this.types.set(type.name, { type, run, schema: type.options.safeExtend(commonKeys) });
  }

  read(config: Config, report: Report): PoolChecks {
    const types = Array.from(this.types.values(), ({ type }) => type);
    const earlier = allRead.get(config.pools);
    if (earlier?.types.every((type, i) => type === types[i])) return earlier.read;
    let isWhole = true;
    const inUse = config.shards.length > 0 ? poolsInUse(config) : config.pools;
    const read = new Map<string, readonly Check[]>();
    for (const pool of config.pools.values()) {
      const valid = this.readPool(pool, inUse.has(pool.name), report);
      if (valid.length > 0) read.set(pool.name, valid);
      isWhole &&= valid.length === checks.of(pool).length;
    }
    if (isWhole) allRead.set(config.pools, { types, read });
    return read;
  }

  private readPool(pool: Pool, isInUse: boolean, report: Report): readonly Check[] {
    const earlier = alreadyRead.get(pool);
    if (earlier?.every(({ type }) => this.types.get(type.name)?.type === type)) return earlier;
    const listed = checks.of(pool);
    const valid = listed.flatMap((written, index) => {
      // Another shard may have a plugin that adds the type.
      if (!isInUse && !this.types.has(written.type)) return [];
      return this.readCheck(written, ['pools', pool.name, 'checks', index], report) ?? [];
    });
    if (valid.length === listed.length) alreadyRead.set(pool, valid);
    return valid;
  }

  private readCheck(written: WrittenCheck, path: KeyPath, report: Report): Check | undefined {
    const known = this.types.get(written.type);
    if (!known)
      return void validate(schemas.oneOf([...this.types.keys()]), written.type, [...path, 'type'], report);
    const { type, run, schema } = known;
    const { interval, timeout, jitter = interval / 10, rise, fall, tunnel } = written;
    const port = written.port ?? (tunnel ? undefined : type.defaultPort);
    const lacksPort = port === undefined && !tunnel;
    const cannotTunnel = tunnel && !type.canTunnel;
    if (lacksPort) report.error([...path, 'port'], 'is missing. Give the port to check');
    if (cannotTunnel)
      report.error([...path, 'tunnel'], `a "${type.name}" check cannot go through the tunnel. Remove this`);
    const valid = validate(schema, written, path, report);
    if (!valid || lacksPort || cannotTunnel) return undefined;
    const options = Object.fromEntries(
      Object.entries(valid.data).filter(([key]) => !Object.hasOwn(commonKeys, key)),
    );
    const timing = { interval, timeout, jitter, rise, fall };
    const check = { id: idOf([type.name, options, timing]), type, run, options, port, tunnel, ...timing };
    // Each reader binds its own `run`, which must not make equal checks differ.
    return Object.defineProperty(check, 'run', { enumerable: false });
  }
}
