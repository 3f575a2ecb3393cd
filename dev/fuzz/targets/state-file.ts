// The first step is a state file. A balancer starts on some of the files that are whole, and gets the other
// steps as frames.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { tcp, udp } from '../../../platform/packets.ts';
import { entryWordsOf } from '../../../plugins/conntrack/flow-table.ts';
import { conntrack } from '../../../plugins/conntrack/index.ts';
import { restoreSnapshot, takeSnapshot } from '../../../plugins/conntrack/snapshot.ts';
import { decodeState, encodeState, type SavedFlows } from '../../../plugins/conntrack/state-format.ts';
import { type ConfigInput, parseAddress, UserError } from '../../../runtime/api.ts';
import { Balancer } from '../balancer.ts';
import { repairFrame } from '../repair-packet.ts';
import type { Target } from '../target.ts';

const NOW = Date.UTC(2026, 0, 1);
Date.now = () => NOW;

const DIGEST_BYTES = 32;
/** A start takes a thousand times as long as reading a file, so one file in so many gets it. */
const STARTS_ONE_IN = 32;
const FLOWS = [
  { from: '198.51.100.7', to: '203.0.113.10' },
  { from: '2001:db8:c::7', to: '2001:db8:f::10' },
];

function configOf(backends: ConfigInput['pools'][string]['backends']): ConfigInput {
  const service = { port: 80, protocol: ['tcp', 'udp'], pools: ['web'], tableSize: 53 } as const;
  return {
    pools: { web: { backends } },
    vips: { www: { address: FLOWS[0].to, ...service }, www6: { address: FLOWS[1].to, ...service } },
    plugins: [conntrack({ stateFile: 'flows', capacity: 8 })],
  };
}
const before = configOf(['10.0.0.1', '10.0.0.2', '2001:db8:b::3']);
const after = configOf(['10.0.0.1', { address: '2001:db8:b::3', weight: 0 }]);

/** Runs a balancer from its start to its stop, and returns the file that it leaves. */
async function live(
  config: ConfigInput,
  file: Buffer | undefined,
  frames: readonly Buffer[],
): Promise<Buffer> {
  const folder = mkdtempSync(join(tmpdir(), 'maglev-fuzz-'));
  try {
    if (file) writeFileSync(join(folder, 'flows'), file);
    const balancer = new Balancer(config, join(folder, 'config.json'));
    await balancer.simulation.start();
    for (const warning of balancer.warnings) assert.match(warning, /ignored: it is (stale|dated)/);
    for (const frame of frames) {
      balancer.send([frame]);
      if (file) balancer.advance(7000);
    }
    await balancer.control.hooks.stop.promise();
    balancer.check();
    return readFileSync(join(folder, 'flows'));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function flowsIn({ ipv4, ipv6 }: SavedFlows): number {
  return ipv4.length / entryWordsOf(4) + ipv6.length / entryWordsOf(6);
}

function checkRestore(saved: SavedFlows, downtime: number): void {
  const restored = restoreSnapshot(
    saved,
    downtime,
    Int32Array.of(1, 2, 3),
    (length) => new Int32Array(length),
  );
  assert.ok(restored.flows <= flowsIn(saved), 'flows came from nowhere');
  const again = takeSnapshot([{ ...restored, now: 0, addressOf: (i) => saved.backends[i] }], NOW);
  assert.equal(
    flowsIn(decodeState(encodeState(again))),
    restored.flows,
    'restored flows are not saved again',
  );
}

const frames = FLOWS.flatMap((flow) => [
  udp(flow),
  ...['S', 'A', 'FA'].map((flags, sourcePort) => tcp({ ...flow, flags, sourcePort })),
]);
const none = {
  savedAt: NOW,
  backends: [parseAddress('10.0.0.1')],
  ipv4: Int32Array.of(),
  ipv6: Int32Array.of(),
};

export const target: Target = {
  seeds: [
    [await live(before, undefined, frames), ...frames],
    [await live(before, undefined, frames)],
    [await live(before, undefined, frames.slice(0, 2))],
    [encodeState(none)],
  ],
  longest: 8192,
  repair(bytes, [file]) {
    if (bytes !== file) return repairFrame(bytes);
    const body = bytes.subarray(0, -DIGEST_BYTES);
    if (body.length < 32) return;
    // The count of IPv4 flows takes up a change in length, where it can.
    const flows = (body.length - 32 - 20 * body.readUInt32BE(12) - 44 * body.readUInt32BE(28)) / 20;
    if (flows >= 0) body.writeUInt32BE(flows, 24);
    createHash('sha256').update(body).digest().copy(bytes, body.length);
  },
  async run([file, ...rest]) {
    let saved: SavedFlows;
    try {
      saved = decodeState(file);
    } catch (error) {
      if (error instanceof UserError) return;
      throw error;
    }
    for (const downtime of [0, 45]) checkRestore(saved, downtime);
    const lot = rest
      .reduce((hash, frame) => hash.update(frame), createHash('sha256').update(file))
      .digest()[0];
    if (lot % STARTS_ONE_IN === 0) decodeState(await live(after, file, rest));
  },
};
