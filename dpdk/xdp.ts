// Puts our XDP program on an interface, with a socket on each receive queue.
import { messageOf, UserError } from '../core/errors.ts';
import { askEthtool, type Link } from '../linux/interfaces.ts';
import { inSlices, type Steps } from '../linux/slices.ts';
import { codeOf, system } from '../linux/system.ts';
import type { XdpCalls } from './addon.ts';
import { xdpProgram } from './xdp-program.ts';
import { Key, Owner, rulesFor, type Traffic } from './xdp-rules.ts';

const LPM_TRIE = 11;
const SOCKET_MAP = 17;
const NO_PREALLOCATION = 1;
const MOST_RULES = 1 << 24;
const MOST_SOCKETS = 256;

const ETHTOOL_GDRVINFO = 0x03;
const ETHTOOL_GCHANNELS = 0x3c;

/** The kernel keeps 256 bytes of a chunk, and a frame has up to 22 before its packet. */
const SMALL_CHUNK = { bytes: 2048, mtu: 1770 };
/** Above about this MTU, drivers split a frame over pages. */
const LARGE_CHUNK = { bytes: 4096, mtu: 3000 };

/** They hand the program to another device, whose frames a socket on this one never gets. */
const STACKED_DRIVERS = ['bonding', 'team', 'hv_netvsc'];
/** Their frames may come from a kernel that left the checksum to hardware. */
const SOFTWARE_DRIVERS = ['veth', 'tun', 'vif', 'virtio_net'];

function driverOf(name: string): string {
  const answer = askEthtool(name, ETHTOOL_GDRVINFO, 49);
  return Buffer.from(answer.buffer, 4, 32).toString().split('\0')[0] || 'unknown';
}

function receiveQueuesOf(name: string): number {
  const [receiving, , , combined] = askEthtool(name, ETHTOOL_GCHANNELS, 9).subarray(5);
  return Math.max(1, receiving + combined);
}

function explain(error: unknown, { name, mtu }: Link, driver: string): string {
  const code = codeOf(error);
  const isAttaching = messageOf(error).startsWith('attach');
  if (code === 'EPERM' || code === 'EACCES')
    return 'it needs CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW, outside any user namespace';
  if (code === 'ENOBUFS') return 'it needs CAP_IPC_LOCK, or a higher limit on locked memory';
  if (isAttaching && (code === 'EBUSY' || code === 'EEXIST')) {
    return `${name} has an XDP program already, perhaps that of another shard`;
  }
  if (isAttaching) return `the ${driver} driver refuses XDP on ${name}, with its MTU of ${mtu} (${code})`;
  return `cannot ${messageOf(error)}`;
}

/** All of it hangs on descriptors of this process, so the kernel clears it away however the process ends. */
export class Xdp {
  /** The packet threads that get a socket. */
  readonly threads: number;
  private readonly descriptors: number[] = [];
  private readonly rules: number;
  private readonly installed = new Map<string, Owner>();

  /** Throws a `UserError` that gives just the reason. Until `take`, every packet stays the kernel's. */
  constructor(
    private readonly calls: XdpCalls,
    link: Link,
    threads: number,
  ) {
    const driver = driverOf(link.name);
    const sockets = receiveQueuesOf(link.name);
    if (STACKED_DRIVERS.includes(driver))
      throw new UserError(`the ${driver} driver cannot feed an AF_XDP socket`);
    if (sockets > MOST_SOCKETS)
      throw new UserError(`${link.name} has more than ${MOST_SOCKETS} receive queues`);
    this.threads = Math.min(threads, sockets);
    const inPieces = link.mtu > LARGE_CHUNK.mtu;
    try {
      this.rules = this.keep(calls.createMap(LPM_TRIE, Key.bytes, MOST_RULES, NO_PREALLOCATION));
      const socketMap = this.keep(calls.createMap(SOCKET_MAP, 4, sockets, 0));
      const program = this.keep(calls.loadProgram(xdpProgram(this.rules, socketMap), inPieces));
      this.keep(calls.attachProgram(program, link.index));
      const fds = calls.openXdpSockets({
        index: link.index,
        sockets,
        threads: this.threads,
        chunkBytes: (link.mtu > SMALL_CHUNK.mtu ? LARGE_CHUNK : SMALL_CHUNK).bytes,
        inPieces,
        finishChecksums: SOFTWARE_DRIVERS.includes(driver),
      });
      for (const [queue, fd] of fds.entries()) calls.setInMap(socketMap, Uint32Array.of(queue), fd);
    } catch (error) {
      this.close();
      throw new UserError(explain(error, link, driver));
    }
  }

  /** Replaces the packets that are ours. Those that stay ours are so throughout. */
  async take(traffic: Traffic): Promise<void> {
    await inSlices(this.install(traffic), () => this.descriptors.length === 0);
  }

  close(): void {
    for (const fd of this.descriptors.splice(0).reverse()) system().close(fd);
  }

  private keep(fd: number): number {
    this.descriptors.push(fd);
    return fd;
  }

  private *install(traffic: Traffic): Steps {
    const wanted = new Map<string, Owner>();
    for (const [key, owner] of rulesFor(traffic)) yield void wanted.set(key, owner);
    // The host's addresses go in before a prefix that covers them, and come out after it.
    for (const [key, owner] of wanted) if (owner === Owner.host) yield this.set(key, owner);
    for (const [key, owner] of wanted) yield this.set(key, owner);
    for (const leaving of [Owner.balancer, Owner.host]) {
      for (const [key, owner] of this.installed) {
        if (owner === leaving && !wanted.has(key)) yield this.set(key, undefined);
      }
    }
  }

  private set(key: string, owner: Owner | undefined): undefined {
    if (this.installed.get(key) === owner) return;
    this.calls.setInMap(this.rules, Buffer.from(key, 'latin1'), owner);
    if (owner === undefined) this.installed.delete(key);
    else this.installed.set(key, owner);
  }
}
