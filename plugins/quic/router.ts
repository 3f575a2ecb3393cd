// The packet thread's half: gives a packet the backend that its connection ID names.
import { defineKey, Flag, HeaderBytes, IpProtocol, NONE, type Pipeline, Stage, Standing } from 'maglev-lb';
import { Decoder, type Encoding } from './decoder.ts';
import { findServer } from './server-table.ts';

export interface Routing {
  readonly encodings: readonly Encoding[];
  readonly tables: readonly Int32Array[];
  /** By VIP id: an index into `tables`, or `NONE`. */
  readonly tableOfVip: Int32Array;
}
export const routing = defineKey<Routing>('quic');

const LONG_HEADER_BIT = 0x80;
/** Offsets that hold for every version (RFC 8999). */
const SHORT_HEADER_ID = 1;
enum LongHeader {
  version = 1,
  idLength = 5,
  id = 6,
}
const VERSION_1 = 1;
const VERSION_2 = 0x6b3343cf;
const CONFIG_ID_SHIFT = 5;

/** Of the long headers that a client sends, only this one is sure to bear an ID that the server issued. */
function isHandshake(view: DataView, header: number): boolean {
  const version = view.getInt32(header + LongHeader.version);
  const type = (view.getUint8(header) >> 4) & 3;
  // RFC 9000 section 17.2.4, and RFC 9369 section 3.2.
  return (version === VERSION_1 && type === 2) || (version === VERSION_2 && type === 3);
}

export function route(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { bytes, view, network, transport, ipLength, protocol, flags, vip, backend } = batch;
  const routed = pipeline.counter('routed', 'Packets sent where their connection ID says');
  const unroutable = pipeline.counter('unroutable', 'Packets whose ID is too short or has no known config');
  const unknown = pipeline.counter('unknown-server', 'Packets whose ID names no backend of the VIP');
  const unavailable = pipeline.counter(
    'unavailable',
    'Packets whose ID names a backend that cannot take them',
  );
  const serverId = new Int32Array(4);
  let current: Routing;
  let decoders: (Decoder | undefined)[];

  pipeline.hooks.generation.tap('quic', (generation) => {
    current = generation.get(routing) as Routing;
    decoders = Array.from({ length: 256 >> CONFIG_ID_SHIFT }, () => undefined);
    for (const encoding of current.encodings) decoders[encoding.id] = new Decoder(encoding);
  });

  /** Sets `serverId` from the QUIC packet between the offsets. Returns false if its ID cannot be decoded. */
  function readServerId(header: number, end: number): boolean {
    if (header >= end) return false;
    const isLong = (bytes[header] & LONG_HEADER_BIT) !== 0;
    const at = header + (isLong ? LongHeader.id : SHORT_HEADER_ID);
    if (at >= end) return false;
    const decoder = decoders[bytes[at] >> CONFIG_ID_SHIFT];
    if (decoder === undefined || at + decoder.length >= end) return false;
    if (isLong && bytes[header + LongHeader.idLength] <= decoder.length) return false;
    decoder.decode(bytes, at + 1, serverId);
    return true;
  }

  function mayTake(i: number, server: number, header: number): boolean {
    const { generation } = pipeline;
    const standing = generation.standing(vip[i], generation.identityOf(server));
    if (standing !== Standing.drained) return standing === Standing.active;
    // A client makes up its first ID, which may name a drained backend by chance or by design.
    return (bytes[header] & LONG_HEADER_BIT) === 0 || isHandshake(view, header);
  }

  function select(i: number, table: Int32Array): void {
    const header = transport[i] + HeaderBytes.udp;
    if (!readServerId(header, network[i] + ipLength[i])) {
      unroutable.add(1);
      return;
    }
    const server = findServer(table, serverId);
    if (server === NONE) unknown.add(1);
    else if (!mayTake(i, server, header)) unavailable.add(1);
    else {
      backend[i] = server;
      routed.add(1);
    }
  }

  // Ahead of the flow table, which then records this choice over any that it held.
  pipeline.hooks.select.tap({ name: 'quic', stage: Stage.lookup - 1 }, () => {
    const { tables, tableOfVip } = current;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (protocol[i] !== IpProtocol.udp || vip[i] === NONE || backend[i] !== NONE) continue;
      const table = tableOfVip[vip[i]];
      if (table !== NONE && (flags[i] & Flag.portless) === 0) select(i, tables[table]);
    }
  });
}
