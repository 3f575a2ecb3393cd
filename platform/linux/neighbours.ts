// Follows the kernel's ARP and IPv6 neighbour entries on one interface, and keeps chosen ones fresh.
import { type Address, addressFromBytes } from '../address.ts';
import { messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import {
  attribute,
  dump,
  familyOf,
  type Message,
  NLM_F_CREATE,
  readAttributes,
  request,
  Subscription,
  uint32,
} from './netlink.ts';
import { type Steps, Task } from './slices.ts';
import { domainOf, SOCK_DGRAM, SOL_IP, SOL_IPV6, SOL_SOCKET, Socket, socketAddress } from './socket.ts';
import { codeOf } from './system.ts';

const RTM_NEWNEIGH = 28;
const RTM_GETNEIGH = 30;
const RTNLGRP_NEIGH = 3;
const NEIGHBOUR_HEADER = 12;
const NDA_DST = 1;
const NDA_LLADDR = 2;
const NDA_IFINDEX = 8;
const NDA_FLAGS_EXT = 15;
const NUD_NONE = 0;
const NUD_REACHABLE = 0x02;
const NUD_FAILED = 0x20;
const NUD_NOARP = 0x40;
const NUD_PERMANENT = 0x80;
const NTF_USE = 0x01;
const NTF_PROXY = 0x08;
const NTF_EXT_LEARNED = 0x10;

const SO_DONTROUTE = 5;
const IP_UNICAST_IF = 50;
const IPV6_UNICAST_IF = 76;
const DISCARD_PORT = 9;

const SWEEP_MS = 1000;
/** How long to leave a full neighbour table to the host's own traffic. */
const FULL_TABLE_PAUSE_MS = 10_000;
/** How many neighbours that nobody wants are remembered after the kernel has forgotten them. */
const SPARE_ENTRIES = 16_384;

export interface Neighbour {
  readonly address: Address;
  /** The last one known. */
  mac: Uint8Array | undefined;
  /** It stopped answering, and has not answered since. */
  failed: boolean;
  /** Confirmed of late, or kept by someone else: NTF_USE would strip such an entry of its standing. */
  fresh: boolean;
  /** The last load in which, or since which, the kernel reported it. 0 once the kernel has deleted it. */
  epoch: number;
}

export interface Targets {
  readonly gateways: readonly Address[];
  readonly hosts: readonly Address[];
}

function markUsed(index: number, { family, bytes }: Address): void {
  const header = [uint32(domainOf(family)), uint32(index), Buffer.of(NUD_NONE, 0, NTF_USE, 0)];
  request(RTM_NEWNEIGH, NLM_F_CREATE, ...header, attribute(NDA_DST, bytes));
}

/** Has the same effect as `markUsed` with no privilege, at the price of a packet. */
function sendEmptyDatagram(index: number, address: Address): void {
  const socket = new Socket(domainOf(address.family), SOCK_DGRAM);
  try {
    socket.setOption(SOL_SOCKET, SO_DONTROUTE, 1);
    if (address.family === 4) socket.setOption(SOL_IP, IP_UNICAST_IF, uint32(index).reverse());
    else socket.setOption(SOL_IPV6, IPV6_UNICAST_IF, uint32(index).reverse());
    socket.send(new Uint8Array(), socketAddress(address, DISCARD_PORT, index));
  } finally {
    socket.close();
  }
}

export class Neighbours {
  readonly #entries = new Map<string, Neighbour>();
  readonly #events: Subscription;
  readonly #task: Task;
  readonly #reported = new Set<string | undefined>();
  #targets: Targets = { gateways: [], hosts: [] };
  #nextHost = 0;
  #pausedUntil = 0;
  #epoch = 1;
  #loadedEpoch = 0;
  #touch = markUsed;

  /** `onChange` hears of each new MAC, failure and recovery, and without a neighbour of the end of a load. */
  constructor(
    readonly index: number,
    private readonly log: Log,
    private readonly onChange: (neighbour?: Neighbour, hasNewMac?: boolean) => void,
  ) {
    this.#task = new Task(
      () => this.#work(),
      (error) => this.#report(error),
    );
    const reload = (): void => {
      this.#epoch++;
      this.#task.request();
    };
    this.#events = new Subscription([RTNLGRP_NEIGH], (message) => this.#apply(message, false), reload);
    this.#task.request();
  }

  get isLoaded(): boolean {
    return this.#loadedEpoch === this.#epoch;
  }

  get(address: Address): Neighbour | undefined {
    return this.#entries.get(address.text);
  }

  all(): Iterable<Neighbour> {
    return this.#entries.values();
  }

  /** The kernel does not see the packets that we forward, so it must be told whom they go to. */
  keepFresh(targets: Targets): void {
    this.#targets = targets;
    this.#task.request();
  }

  close(): void {
    this.#task.close();
    this.#events.close();
  }

  #apply({ type, body }: Message, isFromDump: boolean): void {
    const [state, flags] = [body.readUInt16LE(8), body[10]];
    if (!familyOf(body[0]) || body.readUInt32LE(4) !== this.index || flags & NTF_PROXY) return;
    const attributes = readAttributes(body, NEIGHBOUR_HEADER);
    const [bytes, linkAddress] = [attributes.get(NDA_DST), attributes.get(NDA_LLADDR)];
    if (!bytes) return;
    const address = addressFromBytes(bytes);
    const entry = this.get(address) ?? { address, mac: undefined, failed: false, fresh: false, epoch: 0 };
    this.#entries.set(address.text, entry);
    // An event may be newer than the dump that runs beside it, and any later change brings another event.
    if (isFromDump && entry.epoch === this.#epoch) return;
    const exists = type === RTM_NEWNEIGH;
    const hasKeeper = flags & NTF_EXT_LEARNED || attributes.get(NDA_FLAGS_EXT)?.readUInt32LE();
    entry.epoch = exists ? this.#epoch : 0;
    entry.fresh = exists && Boolean(hasKeeper || state & (NUD_REACHABLE | NUD_NOARP | NUD_PERMANENT));
    if (!exists) return;

    const isGroup = state & NUD_NOARP && linkAddress && linkAddress[0] & 1;
    const mac = linkAddress?.length === 6 && !isGroup ? linkAddress : undefined;
    const hasNewMac = mac !== undefined && !(entry.mac && mac.equals(entry.mac));
    const failed = state === NUD_FAILED || (entry.failed && !mac);
    if (!hasNewMac && failed === entry.failed) return;
    if (hasNewMac) entry.mac = Uint8Array.from(mac);
    entry.failed = failed;
    this.onChange(entry, hasNewMac);
  }

  *#work(): Steps {
    this.#task.request(SWEEP_MS);
    if (!this.isLoaded) yield* this.#load();
    const { gateways, hosts } = this.#targets;
    for (const gateway of gateways) {
      this.#refresh(gateway);
      yield;
    }
    // Each sweep goes on where the last one stopped, so that a full table starves no host.
    for (let left = hosts.length; left > 0 && performance.now() >= this.#pausedUntil; left--) {
      this.#refresh(hosts[this.#nextHost++ % hosts.length]);
      yield;
    }
    if (this.#entries.size > gateways.length + hosts.length + SPARE_ENTRIES) yield* this.#forget();
  }

  *#load(): Steps {
    const epoch = this.#epoch;
    for (const message of dump(
      RTM_GETNEIGH,
      Buffer.alloc(NEIGHBOUR_HEADER),
      attribute(NDA_IFINDEX, this.index),
    )) {
      if (epoch !== this.#epoch) return;
      this.#apply(message, true);
      yield;
    }
    this.#loadedEpoch = epoch;
    this.onChange();
  }

  #isFresh(address: Address): boolean {
    const entry = this.get(address);
    return entry?.epoch === this.#epoch && entry.fresh;
  }

  #refresh(address: Address): void {
    if (this.#isFresh(address)) return;
    // Someone may just have made the entry permanent, so hear the latest first.
    if (!this.#events.drain() || !this.isLoaded || this.#isFresh(address)) return;
    try {
      this.#touch(this.index, address);
    } catch (error) {
      if (codeOf(error) === 'EPERM' && this.#touch === markUsed) {
        this.#touch = sendEmptyDatagram;
        this.#refresh(address);
      } else {
        this.#report(error);
      }
    }
  }

  *#forget(): Steps {
    const targets = this.#targets;
    const kept = new Set<string>();
    for (const address of targets.gateways.concat(targets.hosts)) yield void kept.add(address.text);
    for (const [text, entry] of this.#entries) {
      if (targets !== this.#targets || !this.isLoaded) return;
      if (entry.epoch !== this.#epoch && !kept.has(text)) {
        this.#entries.delete(text);
        if (entry.mac) this.onChange(entry, true);
      }
      yield;
    }
  }

  #report(error: unknown): void {
    const code = codeOf(error);
    const isFull = code === 'ENOBUFS';
    if (isFull) this.#pausedUntil = performance.now() + FULL_TABLE_PAUSE_MS;
    // These come of a link that has just gone, which is reported elsewhere.
    if (code === 'ENODEV' || code === 'ENETDOWN' || code === 'ENETUNREACH' || this.#reported.has(code))
      return;
    this.#reported.add(code);
    this.log.warn(
      isFull
        ? "The kernel's neighbour table is full. Raise net.ipv4.neigh.default.gc_thresh3 and its IPv6 twin above the number of backends on the link."
        : `Cannot resolve next hops: ${messageOf(error)}`,
    );
  }
}
