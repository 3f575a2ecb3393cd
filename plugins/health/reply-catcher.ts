// Takes backends' replies off the wire before the kernel refuses them for their source, and hands them
// back over loopback, where no source is checked.
import { type Address, addressWords, EtherType, HeaderBytes, Ipv4Field, Ipv6Field } from 'maglev-lb';
import {
  controlOffset,
  domainOf,
  SOCK_DGRAM,
  SOCK_RAW,
  Socket,
  socketAddress,
  WOULD_BLOCK,
} from 'maglev-lb/linux';
import { Reply } from './alias.ts';

const AF_PACKET = 17;
const SOL_PACKET = 263;
const PACKET_AUXDATA = 8;
const PACKET_HOST = 0;
const IPPROTO_RAW = 255;
const LOOPBACK_INDEX = 1;
const LINK_ADDRESS_BYTES = 20;
/** TP_STATUS_CSUMNOTREADY and TP_STATUS_CSUM_VALID: the kernel would not look at the checksum. */
const CHECKSUM_IS_TRUSTED = (1 << 3) | (1 << 7);
const PACKETS_A_WAKE_UP = 256;
const RECEIVE_BUFFER_BYTES = 4 << 20;
/** A socket has memory for a filter of this many addresses. Past that, the filter takes every source. */
const MOST_FILTERED = 256;

/** Classic BPF. */
enum Code {
  load = 0x20,
  jumpIfEqual = 0x15,
  keep = 0x06,
}
/** What `load` finds at these offsets. */
enum Ancillary {
  packetType = -0x1000 + 4,
  interfaceIndex = -0x1000 + 8,
}
const WHOLE = 0x7fffffff;

function instruction(code: Code, operand: number, skipIfTrue = 0, skipIfFalse = 0): number[] {
  return [code | (skipIfTrue << 16) | (skipIfFalse << 24), operand];
}

/** It compares the last 32 bits of each address, which leaves few packets for the main thread to refuse. */
function filterFor(own: Address, vips: readonly Address[]): Int32Array {
  const lastWord = (address: Address): number => addressWords(address).at(-1) as number;
  const [source, destination] =
    own.family === 4
      ? [Ipv4Field.source, Ipv4Field.destination]
      : [Ipv6Field.source + 12, Ipv6Field.destination + 12];
  const keepIf = (value: number, bytes: number): number[] => [
    ...instruction(Code.jumpIfEqual, value, 0, 1),
    ...instruction(Code.keep, bytes),
  ];
  const demand = (offset: number, value: number): number[] => [
    ...instruction(Code.load, offset),
    ...instruction(Code.jumpIfEqual, value, 1, 0),
    ...instruction(Code.keep, 0),
  ];
  const listed = vips.length > MOST_FILTERED ? [] : vips;
  return Int32Array.from([
    ...demand(destination, lastWord(own)),
    ...demand(Ancillary.packetType, PACKET_HOST),
    ...instruction(Code.load, Ancillary.interfaceIndex),
    ...keepIf(LOOPBACK_INDEX, 0),
    ...instruction(Code.load, source),
    ...listed.flatMap((vip) => keepIf(lastWord(vip), WHOLE)),
    ...instruction(Code.keep, listed === vips ? 0 : WHOLE),
  ]);
}

/** For one address of this host, on every interface. */
export class ReplyCatcher {
  private readonly wire = new Socket(AF_PACKET, SOCK_DGRAM);
  private readonly loopback: Socket;
  private readonly packet = Buffer.alloc(1 << 16);
  private readonly control = Buffer.alloc(64);

  /** The reply is good until `onReply` returns. */
  constructor(
    readonly own: Address,
    private readonly onReply: (reply: Reply) => void,
  ) {
    try {
      const everyInterface = Buffer.alloc(LINK_ADDRESS_BYTES);
      everyInterface.writeUInt16LE(AF_PACKET);
      everyInterface.writeUInt16BE(own.family === 4 ? EtherType.ipv4 : EtherType.ipv6, 2);
      this.listenTo([]);
      this.wire.setOption(SOL_PACKET, PACKET_AUXDATA, 1);
      this.wire.setReceiveBuffer(RECEIVE_BUFFER_BYTES);
      this.wire.bind(everyInterface);
      this.wire.watch(this.read, { keepProcessAlive: false });
      this.loopback = new Socket(domainOf(own.family), SOCK_RAW, IPPROTO_RAW);
    } catch (error) {
      this.wire.close();
      throw error;
    }
  }

  listenTo(vips: readonly Address[]): void {
    this.wire.setFilter(filterFor(this.own, vips));
  }

  /** Gives the kernel a reply, as if from the alias. Returns false if it was not taken. */
  deliver(reply: Reply, alias: Address): boolean {
    reply.comeFrom(alias);
    try {
      return this.loopback.send(reply.packet, socketAddress(this.own)) !== WOULD_BLOCK;
    } catch {
      return false;
    }
  }

  close(): void {
    this.wire.close();
    this.loopback.close();
  }

  private readonly read = (): void => {
    const { packet, control } = this;
    for (let count = 0; count < PACKETS_A_WAKE_UP; count++) {
      const length = this.wire.receive(packet, undefined, control);
      if (length === WOULD_BLOCK) return;
      if (length < HeaderBytes.ipv4) continue;
      const reply = new Reply(packet.subarray(0, length));
      const status = control.readUInt32LE(controlOffset(control, SOL_PACKET, PACKET_AUXDATA));
      if ((status & CHECKSUM_IS_TRUSTED) !== 0) reply.writeChecksum();
      this.onReply(reply);
    }
  };
}
