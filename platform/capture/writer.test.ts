import { linkSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';
import { tsharkFields } from '../../testing/tshark.ts';
import { udp } from '../packets.ts';
import { PcapWriter, sameFile } from './index.ts';

const folder = scratchFolder();
const frame = udp({ from: '198.51.100.7', to: '203.0.113.10', length: 9000 });

test('tshark reads what was written, to the nanosecond, across several flushes', () => {
  const path = join(folder, 'out.pcap');
  const writer = new PcapWriter(path);
  const expected = [];
  for (let i = 100; i < 400; i++) {
    writer.write(frame, 1_700_000_000, 999_999_000 + i);
    expected.push([`1700000000.999999${i}`, '9014', '9014', '1']);
  }
  writer.write(Buffer.concat([frame], 300_000), -5, 0);
  expected.push(['0.000000000', '262144', '300000', '1']);
  writer.close();
  const fields = ['frame.time_epoch', 'frame.cap_len', 'frame.len', 'udp.checksum.status'];
  expect(tsharkFields(path, fields)).toEqual(expected);
});

test('a bad path is named at once', () => {
  expect(() => new PcapWriter(join(folder, 'none', 'out.pcap'))).toThrow(
    'out.pcap: its folder does not exist',
  );
  expect(() => new PcapWriter(folder)).toThrow('it is a folder');
});

test('a full disk is named, once', () => {
  const writer = new PcapWriter('/dev/full');
  writer.write(frame);
  expect(() => writer.close()).toThrow('Cannot write /dev/full: the disk is full');
  expect(() => writer.close()).not.toThrow();
});

test('sameFile sees through links, and tells a copy apart', () => {
  const [file, copy, hard, soft, gone] = ['file', 'copy', 'hard', 'soft', 'gone'].map((name) =>
    join(folder, name),
  );
  for (const path of [file, copy]) writeFileSync(path, 'x');
  linkSync(file, hard);
  symlinkSync('file', soft);
  const others = [`${folder}/./file`, hard, soft, copy, gone];
  expect(others.map((other) => sameFile(file, other))).toEqual([true, true, true, false, false]);
});
