// Builders of the parts of pcap and pcapng files, for the tests and the fuzzer.

export function parts(order: 'little' | 'big') {
  const integer = (length: number) => (value: number | bigint) => {
    const bytes = Buffer.alloc(8);
    bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)));
    return order === 'little' ? bytes.subarray(0, length) : bytes.subarray(0, length).reverse();
  };
  const [u16, u32, u64] = [2, 4, 8].map(integer);
  const joined = (...pieces: Buffer[]) => Buffer.concat(pieces);
  const pad = (bytes: Buffer) => Buffer.concat([bytes], (bytes.length + 3) & ~3);
  const block = (type: number, ...body: Buffer[]) => {
    const length = u32(12 + pad(joined(...body)).length);
    return joined(u32(type), length, pad(joined(...body)), length);
  };
  const rest = (ticks: bigint, frame: Buffer) => [
    ...[ticks >> 32n, ticks, frame.length, frame.length].map(u32),
    pad(frame),
  ];
  return {
    u32,
    u64,
    block,
    header: (link = 1, magic = 0xa1b2c3d4) =>
      joined(u32(magic), u16(2), u16(4), u64(0), u32(65535), u32(link)),
    record: (frame: Buffer, seconds = 0, fraction = 0, original = frame.length) =>
      joined(...[seconds, fraction, frame.length, original].map(u32), frame),
    section: () => block(0x0a0d0d0a, u32(0x1a2b3c4d), u16(1), u16(0), u64(-1)),
    link: (type: number, ...options: Buffer[]) => block(1, u16(type), u16(0), u32(0), ...options),
    option: (code: number, value: Buffer) => joined(u16(code), u16(value.length), pad(value)),
    packet: (index: number, ticks: bigint, frame: Buffer, ...options: Buffer[]) =>
      block(6, u32(index), ...rest(ticks, frame), ...options),
    oldPacket: (index: number, ticks: bigint, frame: Buffer) =>
      block(2, u16(index), u16(9), ...rest(ticks, frame)),
  };
}
