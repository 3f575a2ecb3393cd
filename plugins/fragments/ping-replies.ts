// A peer answers a ping to our own address, so the reply is the kernel's, and a raw socket gets a copy.
import { type Address, IpProtocol } from 'maglev-lb';
import { domainOf, SOCK_RAW, Socket, WOULD_BLOCK } from 'maglev-lb/linux';
import { ICMP_BYTES, Note } from './probe.ts';
import { recordAnswer } from './probe-board.ts';

const ECHO_REPLY = { 4: 0, 6: 129 };
const PACKETS_A_ROUND = 512;

export class PingReplies {
  private readonly sockets = new Map<Address['family'], Socket>();
  private readonly packet = new Uint8Array(128);
  private readonly view = new DataView(this.packet.buffer);

  /** Returns false if replies of this family cannot be read, as without CAP_NET_RAW. */
  listen(family: Address['family']): boolean {
    try {
      const protocol = family === 4 ? IpProtocol.icmp : IpProtocol.icmpv6;
      if (!this.sockets.has(family))
        this.sockets.set(family, new Socket(domainOf(family), SOCK_RAW, protocol));
      return true;
    } catch {
      return false;
    }
  }

  readInto(board: Int32Array): void {
    for (const [family, socket] of this.sockets) {
      for (let count = 0; count < PACKETS_A_ROUND; count++) {
        const length = socket.receive(this.packet);
        if (length === WOULD_BLOCK) break;
        // The kernel of a dead peer quotes the probe in an error. Only in IPv4 is the IP header read too.
        const icmp = family === 4 ? 4 * (this.packet[0] & 15) : 0;
        if (this.packet[icmp] === ECHO_REPLY[family] && length === icmp + ICMP_BYTES + Note.bytes)
          recordAnswer(board, this.view, icmp + ICMP_BYTES);
      }
    }
  }

  close(): void {
    for (const socket of this.sockets.values()) socket.close();
    this.sockets.clear();
  }
}
