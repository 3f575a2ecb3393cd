import { createHash } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import {
  A,
  B,
  backendsOf,
  C,
  CLIENT,
  CLIENT6,
  configWith,
  D,
  range,
  segment,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { logTo } from '../../platform/log.ts';
import { definePlugin, Flag, TcpFlag, UserError } from '../../runtime/api.ts';
import { resolveConfig } from '../../runtime/config/resolve.ts';
import { prepare } from '../../runtime/control/prepare.ts';
import { Simulation } from '../../runtime/offline/simulation.ts';
import { sctp } from '../../testing/public.ts';
import { catalogue } from '../built-in.ts';
import { conntrack, flowTables } from './index.ts';
import { decodeState, encodeState } from './state-format.ts';

const SAVED_AT = Date.UTC(2026, 0, 1);
const sealed = (body) => Buffer.concat([body, createHash('sha256').update(body).digest()]);
/** Never change this: files like it are on users' disks. */
const VERSION_1 = sealed(
  Buffer.from(
    `4d474c56464c4f57 00000001 00000002 0000019b76daa800 00000001 00000001
     00000004 0a000002 00000000 00000000 00000000
     00000006 20010db8 000b0000 00000000 00000001
     00384106 00000001 04d20050 c6336407 cb00710a
     00019106 00000000 162e0050 20010db8 000c0000 00000000 00000007 20010db8 000f0000 00000000 00000010`.replaceAll(
      /\s/g,
      '',
    ),
    'hex',
  ),
);
const ipv6 = { from: CLIENT6, to: V6 };
const drained = (address) => ({ address, weight: 0 });
const flows = (flags = 'A') => range(200, 1).map((port) => segment(port, flags, port % 2 ? ipv6 : {}));

let folder: string;
let file: string;
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'maglev-state-'));
  file = join(folder, 'flows');
  vi.useFakeTimers({ toFake: ['Date'], now: SAVED_AT });
});
afterEach(() => {
  vi.useRealTimers();
  rmSync(folder, { recursive: true });
});

/** A balancer in memory that takes itself for a live one. */
async function run(backends, { cpus = [0], plugins = [], ...options } = {}) {
  const data = configWith(backends, {
    cpus,
    vip: { tableSize: 1009, protocol: ['tcp', 'sctp'] },
    plugins: [conntrack({ stateFile: 'flows', capacity: 1000, ...options }), ...plugins],
  });
  const log = [];
  const { control } = prepare(
    () => resolveConfig({ file: join(folder, 'config.json'), data }, { catalogue }),
    {
      live: true,
      log: logTo((level, message, fields) => log.push({ level, message, ...fields })),
    },
  );
  const sent = [];
  const simulation = new Simulation(control, (frame) => sent.push(Buffer.from(frame)));
  await simulation.start();
  return {
    log,
    control,
    send(frames, thread = 0) {
      simulation.receive(
        frames.map((frame) => ({ frame })),
        thread,
      );
      return backendsOf(sent.splice(0));
    },
    advance(seconds) {
      simulation.time += 1000 * seconds;
      simulation.tick();
    },
    stop: () => control.hooks.stop.promise(),
  };
}

/** Leaves a file of flows on A and B, and gives each one's backend. */
async function firstRun() {
  const first = await run([A, B]);
  const backends = first.send(flows());
  await first.stop();
  return backends;
}

describe('the format', () => {
  test('version 1 is read and written byte for byte', async () => {
    expect(encodeState(decodeState(VERSION_1))).toEqual(VERSION_1);
    writeFileSync(file, VERSION_1);
    const balancer = await run([A, drained(B), drained('2001:db8:b::1')]);
    expect(balancer.send([segment(1234), segment(5678, 'A', ipv6), segment(9)])).toEqual([
      '2001:db8:b::1',
      B,
      A,
    ]);
  });

  test('any bytes give flows or a plain error, even under a right checksum', () => {
    const body = VERSION_1.subarray(0, -32);
    const property = fc.property(fc.nat(body.length - 1), fc.integer({ min: 1, max: 255 }), (at, bits) => {
      const changed = body.map((byte, i) => (i === at ? byte ^ bits : byte));
      expect(() => decodeState(Buffer.concat([changed, VERSION_1.subarray(-32)]))).toThrow(UserError);
      expect(() => decodeState(VERSION_1.subarray(0, at))).toThrow(UserError);
      try {
        decodeState(sealed(changed));
      } catch (error) {
        expect(error).toBeInstanceOf(UserError);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

describe('after a restart', () => {
  test('flows keep their backends on other threads, with more backends and one drained', async () => {
    const before = await firstRun();
    expect([statSync(file).mode & 0o777, readdirSync(folder)]).toEqual([0o600, ['flows']]);
    const second = await run([D, C, B, drained(A)], { cpus: [0, 1, 2] });
    expect(second.send(flows(), 2)).toEqual(before);
    second.advance(3000);
    expect(second.send(flows(), 2)).toEqual(before);
    second.advance(3000);
    expect(second.send(flows(), 2)).toEqual(before);
  });

  test('an SCTP association goes on, and an INIT on the ports of another starts a new one', async () => {
    const packet = (sourcePort, type) =>
      sctp({ from: CLIENT, to: V, sourcePort, payload: Buffer.of(type, 0, 0, 4) });
    const [DATA, INIT] = [0, 1];
    const first = await run([A]);
    first.send([packet(1, DATA), packet(2, DATA)]);
    await first.stop();
    const second = await run([drained(A), B]);
    expect(second.send([packet(1, DATA), packet(2, INIT), packet(2, DATA)])).toEqual([A, B, B]);
  });

  test('flows that a smaller table cannot hold keep their backends too', async () => {
    const before = await firstRun();
    const second = await run([A, B, C, D], { capacity: 10 });
    for (const _ of range(3)) expect(second.send(flows())).toEqual(before);
  });

  test('silent flows last through another restart, and adopted ones are saved once', async () => {
    const before = await firstRun();
    const second = await run([A, B, C]);
    second.send(flows().slice(0, 50));
    second.advance(1);
    await second.stop();
    expect(second.log.at(-1)).toMatchObject({ message: 'saved flows', flows: 200 });
    expect((await run([A, B, C, D])).send(flows())).toEqual(before);
  });

  test.each([
    ['closing', 'FA', 'A'],
    ['established', 'A', 'SA'],
  ])('a flow that was %s still is', async (state, before, after) => {
    const first = await run([A]);
    first.send([segment(1, before)]);
    await first.stop();
    const second = await run([A]);
    second.send([segment(1, after)]);
    expect(second.control.services.get(flowTables.name).slice().flows).toMatchObject([{ state }]);
  });

  test('a stray SYN goes where the rest of its connection will', async () => {
    await firstRun();
    const straySyns = definePlugin({
      name: 'stray',
      forward: ({ hooks }) =>
        hooks.rx.tap('stray', (batch) => {
          for (let i = 0; i < batch.size; i++)
            if (batch.tcpFlags[i] === TcpFlag.syn) batch.flag(i, Flag.stray);
        }),
    });
    const second = await run([A, B, C, D], { plugins: [straySyns()] });
    expect(second.send(flows('S'))).toEqual(second.send(flows()));
  });

  test('a month later, the flows of the last restart do not spoil the next file', async () => {
    await firstRun();
    const second = await run([A, B]);
    second.advance(30 * 86_400);
    second.send([segment(1000)]);
    await second.stop();
    expect((await run([A, B])).log).toMatchObject([{ message: 'restored flows', flows: 1 }]);
  });

  test('only the flows of a removed backend move', async () => {
    const before = await firstRun();
    const after = (await run([drained(B), C])).send(flows());
    expect(after).toEqual(before.map((backend) => (backend === A ? C : B)));
  });

  test('a new connection on the same ports goes, whole, by the hash', async () => {
    await firstRun();
    const second = await run([drained(A), drained(B), C]);
    expect(new Set([...second.send(flows('S')), ...second.send(flows())])).toEqual(new Set([C]));
  });

  test.each([
    [0, B],
    [41, A],
  ])('the downtime counts against a lifetime: %d s later the flow is on %s', async (seconds, backend) => {
    writeFileSync(file, VERSION_1);
    vi.setSystemTime(SAVED_AT + 60_000);
    const balancer = await run([A, drained(B)]);
    balancer.advance(seconds);
    expect(balancer.send([segment(5678, 'A', ipv6)])).toEqual([backend]);
  });

  test('flows flow during the first health round, and move only if their backend fails it', async () => {
    const before = await firstRun();
    let round = { pending: true, up: [C] };
    const checks = definePlugin({
      name: 'checks',
      control: ({ hooks }) =>
        hooks.plan.tap({ name: 'checks', stage: 100 }, ({ vips }) => {
          for (const vip of vips) {
            vip.pending = round.pending;
            vip.members = vip.members.filter(({ address }) => round.up.includes(address.text));
          }
        }),
    });
    const second = await run([A, drained(B), C], { plugins: [checks()] });
    expect(second.send(flows())).toEqual(before);
    round = { pending: false, up: [B, C] };
    second.control.rebuild();
    await second.control.settled();
    expect(second.send(flows())).toEqual(before.map((backend) => (backend === A ? C : B)));
  });
});

describe('a file that will not do is reported and ignored', () => {
  const withByte = (at, value) => VERSION_1.map((byte, i) => (i === at ? value : byte));
  test.each([
    ['empty', Buffer.alloc(0), 0, 'it is not a state file'],
    ['cut short', VERSION_1.subarray(0, 100), 0, 'it has 100 bytes, and should have 168'],
    ['changed', withByte(80, 9), 0, 'its checksum is wrong'],
    ['of a later version', withByte(11, 2), 0, 'its format is version 2'],
    ['stale', VERSION_1, 901, 'it is stale: 901 s old'],
    ['from the future', VERSION_1, -3600, 'Check the clock'],
  ])('%s', async (_, bytes, seconds, reason) => {
    writeFileSync(file, bytes);
    vi.setSystemTime(SAVED_AT + 1000 * seconds);
    const balancer = await run([A, drained('2001:db8:b::1')]);
    expect(balancer.log).toMatchObject([{ level: 'warn', message: expect.stringContaining(reason), file }]);
    expect(balancer.send([segment(1234)])).toEqual([A]);
  });

  test('a folder is neither read nor replaced', async () => {
    mkdirSync(file);
    const balancer = await run([A]);
    await balancer.stop();
    expect(balancer.log.map(({ message }) => message)).toEqual([
      'the state file is ignored: it is not a regular file',
      'the flows were not saved: it is not a regular file',
    ]);
  });
});

test('a missing folder is reported at the start', async () => {
  const { log } = await run([A], { stateFile: 'nowhere/flows' });
  expect(log.at(-1).message).toMatch(/^flows cannot be saved \(ENOENT\). Make .*nowhere a folder/);
  expect(existsSync(join(folder, 'nowhere'))).toBe(false);
});

test('check, replay and the test kit leave the file alone', async () => {
  writeFileSync(file, VERSION_1);
  const rig = await startRig(
    configWith([A, drained('2001:db8:b::1')], { plugins: [conntrack({ stateFile: file })] }),
  );
  expect(backendsOf(rig.send(segment(1234)))).toEqual([A]);
  expect(readFileSync(file)).toEqual(VERSION_1);
});
