import type { Family } from '../address.ts';
import { messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import { domainOf, SOCK_RAW, Socket } from './socket.ts';
import { system } from './system.ts';

/**
 * The kernel answers a packet of an IP protocol that nobody takes with ICMP, though the balancer has served
 * its own copy. A raw socket counts as a taker, even one whose filter drops everything.
 */
export class ProtocolSinks {
  readonly #sockets = new Map<string, Socket | undefined>();

  constructor(private readonly log: Log) {}

  /** Replaces the protocols that go unanswered. A failure is a warning. */
  set(protocols: readonly { family: Family; protocol: number }[]): void {
    const wanted = new Map(protocols.map((each) => [`protocol ${each.protocol} of IPv${each.family}`, each]));
    for (const [name, socket] of this.#sockets) {
      if (wanted.delete(name)) continue;
      socket?.close();
      this.#sockets.delete(name);
    }
    for (const [name, { family, protocol }] of wanted) {
      let socket: Socket | undefined;
      try {
        socket = new Socket(domainOf(family), SOCK_RAW, protocol);
        system().receiveNothing(socket.fd);
      } catch (error) {
        this.log.warn(`the kernel may answer ${name} with ICMP (${messageOf(error)}). Grant CAP_NET_RAW`);
      }
      this.#sockets.set(name, socket);
    }
  }
}
