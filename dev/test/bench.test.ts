// These tests judge what the benchmark checks and reports, never how fast anything is.
import { execFile } from 'node:child_process';
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { system } from '../../platform/linux/system.ts';
import { commandPath, packageRoot } from '../../platform/package-root.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { maglev } from '../bench/forwarders.ts';
import { report } from '../bench/report.ts';
import { Rig } from '../bench/rig.ts';
import { scenario } from '../bench/scenarios.ts';

const scratch = scratchFolder();

function bench(...args) {
  return promisify(execFile)(process.execPath, [join(packageRoot, 'dev/scripts/bench.mjs'), ...args]);
}

test('a short run checks every scenario against wire, and reports it', async () => {
  const brief = ['--rounds=2', '--seconds=0.02', '--warm-up=0.02', '--capacity=10000', '--json'];
  const { results } = JSON.parse((await bench('--scenario=1k-flows,ipv6,syn-flood', ...brief)).stdout);
  const rounds = [expect.any(Number), expect.any(Number)];
  const balanced = { forwarder: 'maglev', rounds, backends: 100, ofWire: { median: expect.any(Number) } };
  expect(results).toMatchObject([
    { scenario: '1k-flows', forwarder: 'wire', rounds },
    { scenario: '1k-flows', ...balanced, flows: 1000 },
    { scenario: 'ipv6', forwarder: 'wire', rounds },
    { scenario: 'ipv6', ...balanced, flows: 1000 },
    { scenario: 'syn-flood', forwarder: 'wire', rounds },
    { scenario: 'syn-flood', ...balanced },
  ]);
  expect(results[5].flows).toBeGreaterThan(5000);
  for (const { checked } of results) expect(checked).toBeGreaterThan(3000);
  expect(report(results)).toMatch(/^1k-flows +maglev +[\d.]+ \(.*\) +[\d.]+ \(.*\) +\d+% +1,000$/m);
});

test('a wrong option is explained', async () => {
  await expect(bench('--scenario=2-flows')).rejects.toThrow('Choose from 1-flow, 1k-flows');
  await expect(bench('--maglev', scratch)).rejects.toThrow('is neither a built maglev.js nor a checkout');
});

/** What the benchmark must say, and a statement that spoils the finished frame `i`, which starts at `at`. */
const FAULTS = [
  ['not addressed to the next hop', 'bytes[at + 5] ^= 1'],
  ['a wrong length', 'batch.length[i]++'],
  ['a wrong outer IPv4 header', 'bytes[at + 23] = 4'],
  ['a wrong outer checksum', 'bytes[at + 24] ^= 1'],
  ['a wrong GRE header', 'bytes[at + 34] = 1'],
  ['a changed inner packet', 'bytes[at + batch.length[i] - 1] ^= 1'],
  ['an unknown backend', 'redirect(at, 101)'],
  ['a flow on a second backend', 'redirect(at, batch.tcpFlags[i])'],
  [
    '999 of 1000 frames came back. It dropped {"spoilt":1',
    'redirect(at, 2); if (opensFirstFlow) batch.drop(i, reason)',
  ],
];

/** A plugin that moves on to the next fault each time the first flow is opened. */
const SPOILER = `definePlugin({ name: 'spoiler', forward(pipeline) {
  const { batch, batch: { bytes, view } } = pipeline;
  const reason = pipeline.dropReason('spoilt');
  const redirect = (at, lastByte) => {
    view.setUint16(at + 24, (view.getUint16(at + 24) + bytes[at + 33] - lastByte + 0xffff) % 0xffff);
    bytes[at + 33] = lastByte;
  };
  let fault = -1;
  pipeline.hooks.tx.tap('spoiler', () => {
    for (let i = 0; i < batch.size; i++) {
      const at = batch.offset[i];
      const opensFirstFlow = batch.sourcePort[i] === 0x8000 && batch.tcpFlags[i] === 2;
      if (opensFirstFlow) fault++;
      ${FAULTS.map(([, statement], n) => `if (fault === ${n}) { ${statement} }`).join('\n')}
    }
  });
} })()`;

async function laneFor(changes) {
  const [generator, forwarder = generator] = system().getAffinity();
  const rig = new Rig(mkdtempSync(join(scratch, 'rig-')), { generator, forwarder });
  onTestFinished(() => rig.close());
  const [lane] = await rig.add(scenario('spoilt', { capacity: 10_000, ...changes }), [
    maglev('maglev', commandPath),
  ]);
  return lane;
}

test('each kind of wrong or missing frame fails the run, by name', async () => {
  const lane = await laneFor({ plugins: [SPOILER] });
  for (const [message] of FAULTS) await expect(lane.prepare(0.01)).rejects.toThrow(message);
});

test('a connection table that does not hold the flows fails the run', async () => {
  const lane = await laneFor({ flows: 5000, capacity: 1000 });
  await lane.prepare(0.01);
  await expect(lane.finish()).rejects.toThrow(/holds \d+ entries for 5000 flows/);
});
