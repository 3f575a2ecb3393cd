export { ethernet, fragment, gre, icmp, ip, sctp, tcp, udp } from '../platform/packets.ts';
export type { AdminResponse } from './admin-call.ts';
export { readCapture, writeCapture } from './captures.ts';
export { type DecodedFrame, type DecodedPacket, decode } from './decode.ts';
export type { Rig } from './rig.ts';
export type { PacketVerdict } from './verdicts.ts';
