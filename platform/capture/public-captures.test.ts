import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { publicCaptures, publicCapturesFolder } from '../../testing/public-captures.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { tsharkFields } from '../../testing/tshark.ts';
import { PcapWriter, readCapture } from './index.ts';

const folder = scratchFolder();
const FRAME = ['frame.encap_type', 'frame.len', 'frame.cap_len', 'frame.md5_hash'];
const CONTENT = ['frame.time_epoch', 'ip.src', 'ipv6.dst', 'tcp.len', 'tcp.checksum.status', 'tcp.payload'];
const ETHERNET = '1';

function dissect(path) {
  const rows = tsharkFields(path, [...FRAME, ...CONTENT], ['-o', 'frame.generate_md5_hash:TRUE']);
  return rows.map((row) => ({ frame: row.slice(0, FRAME.length), content: row.slice(FRAME.length) }));
}

test.skipIf(publicCaptures.length === 0)(
  'tshark sees the same packets in public captures and in our copy',
  async () => {
    const [theirs, ours] = [join(folder, 'merged.pcapng'), join(folder, 'copy.pcap')];
    const paths = publicCaptures.map((name) => join(publicCapturesFolder, name));
    // One file on each side, because tshark is slow to start.
    execFileSync('mergecap', ['-a', '-I', 'none', '-w', theirs, ...paths]);

    const writer = new PcapWriter(ours);
    const origins = [];
    for (const [i, path] of paths.entries()) {
      for await (const records of await readCapture(path)) {
        for (const { frame, seconds, nanoseconds, originalLength } of records) {
          writer.write(frame, seconds, nanoseconds, originalLength);
          origins.push(publicCaptures[i]);
        }
      }
    }
    writer.close();

    const [expected, actual] = [dissect(theirs), dissect(ours)];
    expect(new Set(origins).size).toBe(paths.length);
    expect(actual).toHaveLength(expected.length);
    for (const [i, { frame, content }] of expected.entries()) {
      expect(actual[i].content, origins[i]).toEqual(content);
      if (frame[0] === ETHERNET) expect(actual[i].frame, origins[i]).toEqual(frame);
    }
  },
);
