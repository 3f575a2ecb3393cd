// A TUN device that gets whatever a socket with its mark sends. Replies to such a socket may arrive on any
// interface, which would not be so if it were bound to the device.
import { closeSync } from 'node:fs';
import { type Family, parsePrefix } from '../address.ts';
import { bringUp, readInterface } from './interfaces.ts';
import { addRoute, RTN_UNICAST } from './routes.ts';
import { addRule, deleteRule, type Rule } from './rules.ts';
import { system, WOULD_BLOCK } from './system.ts';
import { openTun } from './tun.ts';

/** After the local table's rule, and before the main table's. */
const PRIORITY = 78;
const PACKETS_A_WAKE_UP = 256;

export interface MarkedTunOptions {
  /** The kernel adds the first free number to it, within 15 characters in all. */
  readonly name: string;
  /** The mark of device number 0. Leave room after it for one mark for each process. */
  readonly firstMark: number;
}

export class MarkedTun {
  /**
   * Also the number of the routing table. It follows from the device's name, which the kernel gives to one
   * process at a time, so the next process takes over the rule that a crash has left.
   */
  readonly mark: number;
  private readonly tun: { fd: number; name: string };
  private readonly families = new Set<Family>();
  private watcher: number | undefined;

  /** The packet is good until `onPacket` returns, and is cut at 2,048 bytes. */
  constructor(options: MarkedTunOptions, onPacket: (packet: Buffer) => void) {
    this.tun = openTun(`${options.name}%d`);
    const { fd, name } = this.tun;
    this.mark = options.firstMark + Number(name.slice(options.name.length));
    const packet = Buffer.alloc(2048);
    this.watcher = system().watch(fd, false, false, () => {
      for (let count = 0; count < PACKETS_A_WAKE_UP; count++) {
        const length = this.read(packet);
        if (length === WOULD_BLOCK) return;
        onPacket(packet.subarray(0, length));
      }
    });
  }

  /** Adds the route and the rule for a family, or puts them back. */
  route(family: Family): void {
    const { index } = readInterface(this.tun.name);
    bringUp(index);
    addRoute({
      prefix: parsePrefix(family === 4 ? '0.0.0.0/0' : '::/0'),
      type: RTN_UNICAST,
      table: this.mark,
      index,
    });
    addRule(this.rule(family));
    this.families.add(family);
  }

  close(): void {
    this.unwatch();
    try {
      for (const family of this.families) deleteRule(this.rule(family));
    } finally {
      closeSync(this.tun.fd);
    }
  }

  private read(packet: Buffer): number {
    try {
      return system().read(this.tun.fd, packet);
    } catch {
      // Someone has deleted the device, which would now be ready for ever.
      this.unwatch();
      return WOULD_BLOCK;
    }
  }

  private unwatch(): void {
    if (this.watcher !== undefined) system().unwatch(this.watcher);
    this.watcher = undefined;
  }

  private rule(family: Family): Rule {
    return { family, priority: PRIORITY, table: this.mark, mark: this.mark };
  }
}
