// The steps, end to end, are a file. In the seeds each is one header, record or block.
import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { parts } from '../../../platform/capture/fixtures.ts';
import { type CaptureRecord, MAX_PACKET_LENGTH } from '../../../platform/capture/format.ts';
import { recordsOf } from '../../../platform/capture/reader.ts';
import { UserError } from '../../../platform/errors.ts';
import { tcp } from '../../../platform/packets.ts';
import { type Input, piecesOf, type Target } from '../target.ts';

const GZIP_MAGIC = 0x1f;
const LINK_TYPES = [1, 0, 101, 113, 276];

async function read(chunks: readonly Buffer[]): Promise<{ records: CaptureRecord[]; fault?: string }> {
  const records: CaptureRecord[] = [];
  async function* stream(): AsyncGenerator<Buffer> {
    yield* chunks;
  }
  try {
    for await (const some of recordsOf('it', stream())) records.push(...some);
    return { records };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return { records, fault: error.message };
  }
}

function checkRecord({ seconds, nanoseconds, frame, originalLength }: CaptureRecord): void {
  assert.ok(Number.isInteger(seconds) && Number.isInteger(nanoseconds), 'a time is not whole');
  assert.ok(nanoseconds >= 0 && nanoseconds < 1e9, 'a fraction is not within its second');
  assert.ok(frame.length <= Math.min(originalLength, MAX_PACKET_LENGTH + 14), 'a frame is too long');
}

function seedsIn(order: 'little' | 'big'): Input[] {
  const { header, record, section, link, option, packet, oldPacket, block, u32, u64 } = parts(order);
  const frame = tcp({ from: '198.51.100.7', to: '203.0.113.10' });
  const options = [
    option(9, Buffer.of(0x8a)),
    option(14, u64(-100)),
    option(13, Buffer.of(32)),
    option(0, Buffer.of()),
  ];
  const pcap = [header(0x2400_0001, 0xa1b23c4d), record(frame, 1, 2, 1500)];
  const pcapng = [
    section(),
    link(1),
    packet(0, 5n, frame, option(2, u32(4 << 5))),
    block(3, u32(frame.length), frame),
  ];
  return [
    pcap,
    pcapng,
    ...LINK_TYPES.map((type) => [header(type), record(frame), record(frame.subarray(14))]),
    [
      section(),
      link(113),
      link(101, ...options),
      block(4, u32(0)),
      oldPacket(1, 2n ** 60n, frame.subarray(14)),
    ],
    [gzipSync(Buffer.concat(pcapng))],
    pcap.map((part) => gzipSync(part, { level: 0 })),
  ];
}

export const target: Target = {
  seeds: [...seedsIn('little'), ...seedsIn('big')],
  longest: 2048,
  repair(unit, [first]) {
    if (unit.length < 16 || first.length < 12 || first[0] === GZIP_MAGIC) return;
    const isPcapng = first[0] === 0x0a;
    const { u32 } = parts((isPcapng ? first[8] === 0x1a : first[0] === 0xa1) ? 'big' : 'little');
    if (isPcapng) for (const at of [4, unit.length - 4]) unit.set(u32(unit.length), at);
    else if (unit !== first) unit.set(u32(unit.length - 16), 8);
  },
  async run(input) {
    const file = Buffer.concat(input);
    const whole = await read([file]);
    whole.records.forEach(checkRecord);
    // Where zlib notices damage depends on the chunks, and so does how much comes out before.
    if (file[0] === GZIP_MAGIC) {
      (await read(input)).records.forEach(checkRecord);
      return;
    }
    // Each piece is a copy, so a read past a unit's end would find other bytes there than in the whole file.
    const pieces = piecesOf(file, 1 + (file.length >> 4)).map((piece) => Buffer.from(piece));
    assert.deepEqual(await read(pieces), whole, 'the result depends on how the file is cut into chunks');
    // Packing after mutation gets past gzip's checksum. It is slow, so it is for one file in eight.
    if (file.length % 8 === 0)
      assert.deepEqual(await read([gzipSync(file)]), whole, 'gzip changes the result');
  },
};
