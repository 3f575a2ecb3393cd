// Puts our XDP program on an interface, with a socket on each receive queue.
import { messageOf, UserError } from '../errors.ts';
import { receiveQueuesOf } from '../linux/ethtool.ts';
import type { NetworkInterface as Link } from '../linux/interfaces.ts';
import { inSlices, type Steps } from '../linux/slices.ts';
import { codeOf, system } from '../linux/system.ts';
import type { XdpCalls } from './addon.ts';
import type { Obstacle } from './obstacle.ts';
import {
  expectedRefusal,
  MOST_SOCKETS,
  readXdpInterface,
  reasonNotToTry,
  socketSettingsFor,
  type XdpInterface,
} from './xdp-drivers.ts';
import { xdpProgram } from './xdp-program.ts';
import { Key, Owner, rulesFor, type Traffic } from './xdp-rules.ts';

const LPM_TRIE = 11;
const SOCKET_MAP = 17;
const NO_PREALLOCATION = 1;
const MOST_RULES = 1 << 24;

function reasonOf({ problem, commands = [] }: Obstacle): string {
  return commands.length > 0 ? `${problem} (to mend that: ${commands.join(' && ')})` : problem;
}

function explain(error: unknown, link: XdpInterface): string {
  const { name, driver, mtu, queues } = link;
  const code = codeOf(error);
  const isAttaching = messageOf(error).startsWith('attach');
  if (code === 'EPERM' || code === 'EACCES')
    return 'it needs CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW, outside any user namespace';
  if (code === 'ENOBUFS') return 'it needs CAP_IPC_LOCK, or a higher limit on locked memory';
  if (isAttaching && (code === 'EBUSY' || code === 'EEXIST')) {
    return `${name} has an XDP program already, perhaps that of another shard`;
  }
  const expected = expectedRefusal(link);
  if (expected) return reasonOf(expected);
  if (isAttaching && code === 'ENOTSUP') return `the ${driver} driver has no XDP for ${name} as it is set up`;
  if (isAttaching)
    return `the ${driver} driver refuses XDP on ${name} (${code}), perhaps over its MTU of ${mtu} or its ${queues} queues. dmesg may say which`;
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
    const facts = readXdpInterface(link.name, link.mtu);
    const obstacle = reasonNotToTry(facts);
    if (obstacle) throw new UserError(reasonOf(obstacle));
    const settings = socketSettingsFor(facts);
    try {
      this.rules = this.keep(calls.createMap(LPM_TRIE, Key.bytes, MOST_RULES, NO_PREALLOCATION));
      const socketMap = this.keep(calls.createMap(SOCKET_MAP, 4, MOST_SOCKETS, 0));
      const program = this.keep(calls.loadProgram(xdpProgram(this.rules, socketMap), settings.inPieces));
      this.keep(calls.attachProgram(program, link.index));
      // virtio_net turns on more queues for a program, and then receives on those too.
      const sockets = Math.min(receiveQueuesOf(link.name).queues, MOST_SOCKETS);
      this.threads = Math.min(threads, sockets);
      const fds = calls.openXdpSockets({ index: link.index, sockets, threads: this.threads, ...settings });
      for (const [queue, fd] of fds.entries()) calls.setInMap(socketMap, Uint32Array.of(queue), fd);
    } catch (error) {
      this.close();
      throw new UserError(explain(error, facts));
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
