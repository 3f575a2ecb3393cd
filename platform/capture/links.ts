import { CaptureFault, type CaptureRecord } from './format.ts';

/** Turns a record of some link type into one of Ethernet, in place. */
export type Link = (record: CaptureRecord) => void;

export const LINK_ETHERNET = 1;

const ETHERNET_HEADER = 14;
const ETHERTYPE_IPV4 = 0x0800;
const ETHERTYPE_IPV6 = 0x86dd;
/** Destination and source, for links that record no MAC addresses. */
const STAND_IN_MACS = Buffer.from('020000000001020000000002', 'hex');

/** A link whose header of `length` bytes is replaced. `fill` gets that header and the new one. */
function replacing(length: number, fill: (old: Buffer, frame: Buffer) => void): Link {
  return (record) => {
    const old = record.frame;
    record.originalLength = Math.max(0, record.originalLength - length) + ETHERNET_HEADER;
    if (old.length < length) {
      record.frame = Buffer.alloc(0);
      return;
    }
    const frame = Buffer.allocUnsafe(old.length - length + ETHERNET_HEADER);
    frame.set(STAND_IN_MACS);
    old.copy(frame, ETHERNET_HEADER, length);
    fill(old, frame);
    record.frame = frame;
  };
}

/** IP after a header of `length` bytes. The packet's version is more portable than BSD's family numbers. */
function ipAfter(length: number): Link {
  return replacing(length, (old, frame) => {
    const version = old[length] >> 4;
    frame.writeUInt16BE(version === 4 ? ETHERTYPE_IPV4 : version === 6 ? ETHERTYPE_IPV6 : 0, 12);
  });
}

const PACKET_BROADCAST = 1;
const PACKET_MULTICAST = 2;

/** A Linux cooked header, by the offsets of its fields. It records the source address alone. */
function cooked(length: number, at: { protocol: number; kind: number; address: number }): Link {
  return replacing(length, (old, frame) => {
    if (old[at.kind] === PACKET_BROADCAST || old[at.kind] === PACKET_MULTICAST) frame.fill(0xff, 0, 6);
    if (old[at.address - 1] === 6) old.copy(frame, 6, at.address, at.address + 6);
    frame.writeUInt16BE(old.readUInt16BE(at.protocol), 12);
  });
}

const LINKS = new Map<number, Link>([
  [LINK_ETHERNET, () => {}],
  [0, ipAfter(4)], // NULL
  [108, ipAfter(4)], // LOOP
  [12, ipAfter(0)], // RAW, as older programs number it
  [101, ipAfter(0)], // RAW
  [228, ipAfter(0)], // IPV4
  [229, ipAfter(0)], // IPV6
  [113, cooked(16, { protocol: 14, kind: 1, address: 6 })], // LINUX_SLL
  [276, cooked(20, { protocol: 0, kind: 10, address: 12 })], // LINUX_SLL2
]);

const OTHER_LINKS: Partial<Record<number, string>> = {
  9: 'PPP',
  50: 'PPP',
  104: 'Cisco HDLC',
  105: 'Wi-Fi',
  117: 'pflog',
  127: 'Wi-Fi with radiotap',
  197: 'ERF',
  220: 'USB',
  239: 'NFLOG',
  253: 'netlink',
};

export function linkOf(type: number): Link {
  const link = LINKS.get(type);
  if (link) return link;
  const name = OTHER_LINKS[type] ? ` (${OTHER_LINKS[type]})` : '';
  throw new CaptureFault(
    `has the unsupported link type ${type}${name}. Capture on an Ethernet, raw IP, loopback or Linux cooked link`,
  );
}

/** Makes a record an Ethernet one. `fcsLength` counts the bytes of check sequence that end it on the wire. */
export function toEthernet(record: CaptureRecord, link: Link, fcsLength: number): CaptureRecord {
  record.originalLength = Math.max(0, Math.max(record.originalLength, record.frame.length) - fcsLength);
  if (record.frame.length > record.originalLength) {
    record.frame = record.frame.subarray(0, record.originalLength);
  }
  link(record);
  return record;
}
