// How long the state file takes to save and to load, with a full table of IPv4 flows.
import { randomFillSync } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { SharedMemory } from '../../core/control/shared-memory.ts';
import { parseAddress } from '../../platform/address.ts';
import { system } from '../../platform/linux/system.ts';
import { readIfPresent, replaceFile } from '../../plugins/conntrack/disk.ts';
import { rebased } from '../../plugins/conntrack/flow-state.ts';
import { allocateTable, FlowTable } from '../../plugins/conntrack/flow-table.ts';
import { restoreSnapshot, takeSnapshot } from '../../plugins/conntrack/snapshot.ts';
import { decodeState, encodeState, MOST_BYTES } from '../../plugins/conntrack/state-format.ts';

const FLOWS = 4_000_000;
const memory = new SharedMemory(system());
const allocate = (length: number): Int32Array => memory.allocate(length);
const secret = randomFillSync(new Int32Array(3));
const backends = Array.from({ length: 100 }, (_, i) => parseAddress(`198.51.100.${i}`));
const [ipv4, ipv6] = ([4, 6] as const).map((family) => allocateTable(family, FLOWS, secret, allocate));

const table = new FlowTable(ipv4);
const address = new Int32Array(1);
for (; address[0] < FLOWS; address[0]++) {
  const hash = table.hash(address, 0, address, 0, 80);
  table.insert(hash, address, address, 0, 80, rebased(6, -3600), address[0] % backends.length);
}

const folder = mkdtempSync(join(tmpdir(), 'maglev-bench-'));
try {
  const file = join(folder, 'flows');
  const start = performance.now();
  const source = { ipv4, ipv6, now: 0, addressOf: (index: number) => backends[index] };
  await replaceFile(file, encodeState(takeSnapshot([source], Date.now())));
  const saved = performance.now();
  const bytes = (await readIfPresent(file, MOST_BYTES)) as Buffer;
  const { flows } = restoreSnapshot(decodeState(bytes), 1, randomFillSync(new Int32Array(3)), allocate);
  const [save, load] = [saved - start, performance.now() - saved].map(Math.round);
  process.stdout.write(
    `${flows} flows in ${bytes.length} bytes: saved in ${save} ms, loaded in ${load} ms\n`,
  );
} finally {
  rmSync(folder, { recursive: true });
}
