// A config after validation, for one shard: every name resolved and every default filled in.
import type { Address, PortRange, Prefix } from '../../platform/address.ts';
import type { DeviceTuning, WithEal } from '../../platform/dpdk/device-settings.ts';
import type { Plugin } from '../plugin.ts';

export type Protocol = 'tcp' | 'udp' | 'sctp';

export interface InterfaceAddress {
  readonly address: Address;
  /** Of its subnet's prefix. */
  readonly length: number;
}

/** The interface through which the kernel uses a DPDK device. */
export interface TapConfig {
  readonly name: string;
  readonly addresses: readonly InterfaceAddress[];
  readonly gateways: readonly Address[];
  readonly rate: number;
}

interface Tagged {
  /** The ids of the tags on outgoing frames, the outer first. */
  readonly vlan?: readonly number[];
}

export type PortConfig =
  | { readonly kind: 'lab' }
  | (Tagged &
      WithEal & {
        readonly kind: 'interface';
        readonly interface: string;
        readonly driver?: 'af_xdp' | 'af_packet';
      })
  | (Tagged & DeviceTuning & { readonly kind: 'pci'; readonly pci: string; readonly tap?: TapConfig })
  | (Tagged &
      DeviceTuning & {
        readonly kind: 'vdev';
        readonly vdev: string;
        /** The devices that it is made of, such as the members of a bond. */
        readonly parts?: readonly string[];
        readonly tap?: TapConfig;
      });

/** A part of the config to which plugins can add keys. Read one with `ConfigKey.of`. */
export interface Extensible {
  readonly pluginKeys: Readonly<Record<string, unknown>>;
}

export interface Backend extends Extensible {
  /** Defaults to the canonical address. The name, not the address, places a backend in a lookup table. */
  readonly name: string;
  readonly address: Address;
  /** 0 drains the backend: it keeps its flows and gets no new ones. */
  readonly weight: number;
}

export interface Pool extends Extensible {
  readonly name: string;
  readonly backends: readonly Backend[];
  readonly pools: readonly string[];
}

/** A backend as a VIP or a pool reaches it. */
export interface Member extends Backend {
  /** Every pool on the way to the backend, sorted. */
  readonly pools: readonly string[];
}

export interface PrefixGroup {
  readonly name: string;
  readonly prefixes: readonly Prefix[];
}

export type VipMatch =
  | { readonly kind: 'prefix'; readonly prefix: Prefix }
  | { readonly kind: 'suffix'; readonly group: PrefixGroup; readonly suffix: Address; readonly bits: number };

export interface Vip extends Extensible {
  readonly name: string;
  readonly match: VipMatch;
  /** Sorted, and merged where they touch. `all` is 0 to 65535. */
  readonly ports: readonly PortRange[];
  readonly protocols: readonly Protocol[];
  readonly pools: readonly string[];
  /** Each address once, sorted bytewise by name. VIPs with the same pools share one array. */
  readonly members: readonly Member[];
}

export interface Config {
  /** The file's name as messages show it. */
  readonly file: string;
  readonly shard: string | undefined;
  /** The names of all shards in the file. */
  readonly shards: readonly string[];
  readonly port: PortConfig | undefined;
  /** One packet thread for each. Unset: one thread, on the last CPU that the process may use. */
  readonly cpus: readonly number[] | undefined;
  /** At most one of each family. */
  readonly source: readonly Address[];
  readonly nextHopMac: Uint8Array | undefined;
  readonly mtu: number | undefined;
  /** 32 bits, unsigned. */
  readonly hashSeed: number;
  readonly prefixGroups: readonly PrefixGroup[];
  readonly pools: ReadonlyMap<string, Pool>;
  /** The VIPs that this shard serves. */
  readonly vips: readonly Vip[];
  /** The VIPs that only other shards serve. */
  readonly otherVips: readonly Vip[];
  /** The standard set, the config's and the shard's, merged. */
  readonly plugins: readonly Plugin[];
}

/** A path into the config as the user wrote it, such as `['vips', 'www', 'pools', 0]`. */
export type KeyPath = readonly (string | number)[];

export interface Problem {
  readonly path: KeyPath;
  /** What is wrong, then how to mend it. */
  readonly message: string;
}

/** Collects what is wrong with a config, so that the user sees all of it at once. */
export interface Report {
  error(path: KeyPath, message: string): void;
  warn(path: KeyPath, message: string): void;
}
