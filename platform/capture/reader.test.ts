import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decode } from '../../testing/decode.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { tsharkFields } from '../../testing/tshark.ts';
import { tcp, udp } from '../packets.ts';
import { parts } from './fixtures.ts';
import { CaptureFault } from './format.ts';
import { readCapture } from './index.ts';
import { CaptureParser } from './parser.ts';

const folder = scratchFolder();
const path = join(folder, 'in');
const v4 = tcp({ from: '198.51.100.7', to: '203.0.113.10', payload: 1 });
const v6 = udp({ from: '2001:db8:c::7', to: '2001:db8:f::10', payload: 3 });
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const joined = (...parts) => Buffer.concat(parts);

const { header, record, section, link, packet, block, u32 } = parts('little');

async function readPath(from) {
  const records = [];
  try {
    for await (const chunk of await readCapture(from)) records.push(...chunk);
    return { records };
  } catch (error) {
    expect(error.name).toBe('UserError');
    return { records, error: error.message };
  }
}

function read(...bytes) {
  writeFileSync(path, joined(...bytes));
  return readPath(path);
}

const framesOf = ({ records, error }) => error ?? records.map(({ frame }) => frame);
const timeOf = ({ seconds, nanoseconds }) => `${seconds}.${String(nanoseconds).padStart(9, '0')}`;

describe.each(['little', 'big'])('%s-endian', (order) => {
  const { header, record, section, link, option, packet, oldPacket, block, u32, u64 } = parts(order);

  test('pcap keeps times in microseconds and nanoseconds, and original lengths', async () => {
    expect(await read(header(), record(v4, 2 ** 32 - 2, 1_999_999, 1500))).toEqual({
      records: [{ seconds: 2 ** 32 - 1, nanoseconds: 999_999_000, frame: v4, originalLength: 1500 }],
    });
    const { records } = await read(header(1, 0xa1b23c4d), record(v6, 7, 123_456_789));
    expect(records.map(timeOf)).toEqual(['7.123456789']);
  });

  test('pcapng gives each interface its own link and clock, as tshark does', async () => {
    const other = parts(order === 'big' ? 'little' : 'big');
    const result = await read(
      section(),
      link(1),
      link(101, option(2, Buffer.from('tun0x')), option(9, hex('09')), option(14, u64(-100))),
      link(1, option(9, hex('8a'))),
      block(4, u32(0)),
      packet(0, 1_700_000_000_123_456n, v4),
      packet(1, 1_700_000_000_123_456_789n, v6.subarray(14)),
      oldPacket(2, 1024n * 5n + 256n, v4),
      other.section(),
      other.link(228),
      other.packet(0, 1n, v4.subarray(14)),
    );
    expect(framesOf(result)).toEqual([v4, v6, v4, v4]);
    expect(result.records.map(timeOf)).toEqual(tsharkFields(path, ['frame.time_epoch']).flat());
  });

  test('a simple packet block takes the time of the packet before it', async () => {
    const result = await read(section(), link(1), packet(0, 5_000_001n, v6), block(3, u32(v4.length), v4));
    expect(result.records[1]).toEqual({
      seconds: 5,
      nanoseconds: 1000,
      frame: v4,
      originalLength: v4.length,
    });
  });

  test('a frame check sequence is removed, wherever it is declared', async () => {
    const whole = joined(v4, hex('deadbeef'));
    const short = record(v4.subarray(0, 20), 0, 0, whole.length);
    const { records } = await read(header(0x2400_0001), record(whole), short);
    expect(records).toMatchObject(
      [v4, v4.subarray(0, 20)].map((frame) => ({ frame, originalLength: v4.length })),
    );
    const links = [link(1, option(13, hex('04'))), link(1, option(13, hex('20'))), link(1)];
    const packets = [
      packet(0, 0n, whole),
      packet(1, 0n, whole),
      packet(2, 0n, whole, option(2, u32(4 << 5))),
    ];
    expect(framesOf(await read(section(), ...links, ...packets))).toEqual([v4, v4, v4]);
  });
});

test.each([
  ['null', 0, '02000000', v4],
  ['null', 0, '1e000000', v6],
  ['loop', 108, '00000018', v6],
  ['raw', 12, '', v4],
  ['raw', 101, '', v6],
  ['IPv4', 228, '', v4],
  ['IPv6', 229, '', v6],
  ['cooked v1', 113, '0000 0001 0006 020000000002 0000 0800', v4],
  ['cooked v2', 276, '86dd 0000 00000003 fffe 00 00 ffffffffffffffff', v6],
])('a %s link (%i) gives Ethernet frames', async (_, type, prefix, frame) => {
  const { records } = await read(header(type), record(joined(hex(prefix), frame.subarray(14))));
  expect(records).toMatchObject([{ frame, originalLength: frame.length }]);
});

test('a cooked link keeps the source address and marks a broadcast', async () => {
  const cooked = joined(hex('0001 0001 0006 0a0b0c0d0e0f 0000 0800'), v4.subarray(14));
  const [frame, stub] = framesOf(await read(header(113), record(cooked), record(hex('0001'))));
  expect(decode(frame)).toMatchObject({
    sourceMac: '0a:0b:0c:0d:0e:0f',
    destinationMac: 'ff:ff:ff:ff:ff:ff',
  });
  expect(stub).toHaveLength(0);
});

describe('a long capture', () => {
  const count = 20_000;
  const bytes = joined(header(), ...Array.from({ length: count }, (_, i) => record(v4, i, (i * 7919) % 1e6)));
  const gzipped = gzipSync(bytes);
  const inOrder = (records) => records.every(({ seconds, frame }, i) => seconds === i && frame.equals(v4));

  test.each([
    ['plain', bytes],
    ['gzipped', gzipped],
    ['gzipped in two members', joined(gzipSync(bytes.subarray(0, 999)), gzipSync(bytes.subarray(999)))],
    ['gzipped and padded with zeros', joined(gzipped, Buffer.alloc(50_000))],
  ])('streams %s, and shows its progress', async (_, file) => {
    writeFileSync(path, file);
    const capture = await readCapture(path);
    const chunks = [];
    for await (const chunk of capture) chunks.push(chunk);
    expect([chunks.flat().length, inOrder(chunks.flat())]).toEqual([count, true]);
    expect(chunks.length).toBeGreaterThan(10);
    expect(capture).toMatchObject({ size: file.length, bytesRead: file.length });
  });

  test('streams from a pipe', async () => {
    const pipe = join(folder, 'pipe');
    writeFileSync(path, gzipped);
    execFileSync('mkfifo', [pipe]);
    const copied = once(spawn('cp', [path, pipe]), 'exit');
    expect((await readPath(pipe)).records).toHaveLength(count);
    await copied;
  });

  test('reads no further than asked, and closes its file', async () => {
    writeFileSync(path, bytes);
    const before = readdirSync('/proc/self/fd').length;
    const capture = await readCapture(path);
    for await (const _ of capture) break;
    expect(capture.bytesRead).toBeLessThan(bytes.length / 4);
    await expect.poll(() => readdirSync('/proc/self/fd').length).toBeLessThanOrEqual(before);
  });

  test('cut off, gives the packets before the cut', async () => {
    const cut = await read(bytes.subarray(0, -1));
    expect(cut.records).toHaveLength(count - 1);
    expect(cut.error).toMatch(/in is cut off: .* The 19999 packets before that were read$/);
    const noTrailer = await read(gzipped.subarray(0, -8));
    expect([noTrailer.records.length, noTrailer.error]).toEqual([
      count,
      expect.stringContaining('is cut off'),
    ]);
    const half = await read(gzipped.subarray(0, gzipped.length / 2));
    expect([half.records.length > count / 3, inOrder(half.records)]).toEqual([true, true]);
  });

  test('with a wrong gzip checksum, is damaged', async () => {
    expect((await read(gzipped.subarray(0, -8), Buffer.alloc(8))).error).toContain('its gzip data is bad');
  });
});

const good = joined(section(), link(1), packet(0, 0n, v4));
const patched = (bytes, at, value) => joined(bytes.subarray(0, at), u32(value), bytes.subarray(at + 4));

test.each([
  ['claims 4294967295 bytes', joined(header(), record(v4), patched(record(v4), 8, -1))],
  ['claims 2147483648 bytes', joined(good, patched(packet(0, 0n, v4), 4, 2 ** 31))],
  ['impossible length 0', joined(good, Buffer.alloc(64))],
  ['impossible length 16', joined(good, block(6, u32(0)))],
  ['two lengths differ', joined(good, patched(link(1), 16, 24))],
  ['runs past the end', joined(good, patched(packet(0, 0n, v4), 20, 99))],
  ['interface 0, which is not described', joined(good, section(), packet(0, 0n, v4))],
  ['link type 239 (NFLOG)', joined(good, link(239), packet(1, 0n, v4))],
])('after one good packet: %s', async (message, bytes) => {
  expect(await read(bytes)).toMatchObject({
    records: [{ frame: v4 }],
    error: expect.stringContaining(message),
  });
});

test.each([
  ['is empty', Buffer.alloc(0)],
  ['is empty', gzipSync('')],
  ['is not a pcap or pcapng capture', Buffer.from('x')],
  ['is not a pcap or pcapng capture', Buffer.from('export default {}')],
  ['is compressed with zstd', hex('28b52ffd00')],
  ['is cut off', header().subarray(0, 10)],
  ['has the unsupported link type 127 (Wi-Fi with radiotap)', header(127)],
])('opening fails at once on a file that %s', async (message, bytes) => {
  writeFileSync(path, bytes);
  await expect(readCapture(path)).rejects.toThrow(`${path} ${message}`);
});

test('a missing file and a folder are named', async () => {
  expect((await readPath(`${path}.gone`)).error).toContain('in.gone: there is no such file');
  expect((await readPath(folder)).error).toContain('it is a folder');
});

test('a capture of no packets is not a fault', async () => {
  expect([await read(header()), await read(section())]).toEqual([{ records: [] }, { records: [] }]);
});

test('any corruption gives packets or a named fault, the same for any chunk size', () => {
  const ng = joined(
    good,
    link(276, parts('little').option(9, hex('09'))),
    packet(1, 1n, v6),
    block(3, u32(4), u32(0)),
  );
  const parse = (bytes, size) => {
    const [parser, records] = [new CaptureParser(), []];
    try {
      for (let at = 0; at < bytes.length; at += size) parser.push(bytes.subarray(at, at + size), records);
      parser.end();
    } catch (error) {
      if (!(error instanceof CaptureFault)) throw error;
      records.push(error.message);
    }
    return records;
  };
  const files = fc.constantFrom(ng, joined(header(113), record(v4), record(v6)));
  const changes = fc.array(fc.tuple(fc.nat(ng.length), fc.nat(255)), { maxLength: 3 });
  const property = fc.property(files, changes, fc.integer({ min: 1, max: 50 }), (file, edits, size) => {
    const bytes = Buffer.from(file);
    for (const [at, value] of edits) bytes[at] = value;
    expect(parse(bytes, size)).toEqual(parse(bytes, bytes.length));
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
