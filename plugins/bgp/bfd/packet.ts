// The BFD control packet (RFC 5880 section 4.1).

/** In the order of their numbers on the wire. */
const states = ['admin-down', 'down', 'init', 'up'] as const;

export type BfdState = (typeof states)[number];

export const Diagnostic = { none: 0, detectionTimeExpired: 1, neighborDown: 3, adminDown: 7 } as const;

const VERSION = 1;
const LENGTH = 24;
const Flag = { poll: 0x20, final: 0x10, authenticated: 0x04, demand: 0x02, multipoint: 0x01 } as const;

/** Intervals are in milliseconds here, and in microseconds on the wire. */
export interface BfdPacket {
  readonly diagnostic: number;
  readonly state: BfdState;
  readonly poll: boolean;
  readonly final: boolean;
  readonly demand: boolean;
  readonly multiplier: number;
  readonly myDiscriminator: number;
  readonly yourDiscriminator: number;
  readonly desiredMinTx: number;
  readonly requiredMinRx: number;
}

/** The last field stays 0, which tells the peer to send us no echo packets. */
export function encodeBfd(packet: BfdPacket): Buffer {
  const bytes = Buffer.alloc(LENGTH);
  bytes[0] = (VERSION << 5) | packet.diagnostic;
  bytes[1] = states.indexOf(packet.state) << 6;
  for (const flag of ['poll', 'final', 'demand'] as const) if (packet[flag]) bytes[1] |= Flag[flag];
  bytes[2] = packet.multiplier;
  bytes[3] = LENGTH;
  bytes.writeUInt32BE(packet.myDiscriminator, 4);
  bytes.writeUInt32BE(packet.yourDiscriminator, 8);
  bytes.writeUInt32BE(Math.round(1000 * packet.desiredMinTx), 12);
  bytes.writeUInt32BE(Math.round(1000 * packet.requiredMinRx), 16);
  return bytes;
}

/** Undefined for a packet that section 6.8.6 says to discard. */
export function decodeBfd(bytes: Buffer): BfdPacket | undefined {
  if (bytes.length < LENGTH || bytes[0] >> 5 !== VERSION) return undefined;
  if (bytes[3] < LENGTH || bytes[3] > bytes.length) return undefined;
  if (bytes[1] & (Flag.multipoint | Flag.authenticated)) return undefined;
  const packet: BfdPacket = {
    diagnostic: bytes[0] & 0x1f,
    state: states[bytes[1] >> 6],
    poll: (bytes[1] & Flag.poll) !== 0,
    final: (bytes[1] & Flag.final) !== 0,
    demand: (bytes[1] & Flag.demand) !== 0,
    multiplier: bytes[2],
    myDiscriminator: bytes.readUInt32BE(4),
    yourDiscriminator: bytes.readUInt32BE(8),
    desiredMinTx: bytes.readUInt32BE(12) / 1000,
    requiredMinRx: bytes.readUInt32BE(16) / 1000,
  };
  if (packet.multiplier === 0 || packet.myDiscriminator === 0) return undefined;
  if (packet.yourDiscriminator === 0 && (packet.state === 'init' || packet.state === 'up')) return undefined;
  return packet;
}
