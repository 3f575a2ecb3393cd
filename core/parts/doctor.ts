// What a plugin adds to `maglev doctor`, and to `maglev backend-setup`.
import type { Family } from '../../platform/address.ts';
import type { Config, Vip } from '../config/model.ts';

export interface Finding {
  /** What was looked at, such as `mtu`. */
  readonly check: string;
  /** A failure breaks traffic, or the start. A warning costs speed, or breaks only some set-ups. */
  readonly level: 'ok' | 'warning' | 'failure';
  readonly message: string;
  /** What to do, in words. */
  readonly advice?: string;
  /** Shell commands for root that mend it. */
  readonly commands?: readonly string[];
}

export interface DoctorContext<Options = unknown> {
  /** On a backend, `vips` holds only those that list one of the host's addresses. */
  readonly config: Config;
  readonly options: Options;
  /** What the general checks and the earlier plugins have found. */
  readonly findings: readonly Finding[];
  /** Adds a finding, or puts it in the place of one of `findings`. */
  report(finding: Finding, replaced?: Finding): void;
  /** Runs a command on the host. The status is 127 if there is no such command. */
  run(command: readonly string[]): Promise<{ status: number; stdout: string; stderr: string }>;
}

/** How a VIP's packets reach a backend. */
export interface Delivery {
  /** As messages show it, such as `GRE`. */
  readonly name: string;
  /** By how much a packet grows. */
  readonly addedBytes: number;
  /** The backend must be on the balancer's own link, and has no tunnel to end. */
  readonly onLink?: boolean;
  /** How Linux ends the tunnel, if it can. */
  readonly tunnel?: {
    readonly module: string;
    /** The device that the module makes, which takes packets from any address. */
    readonly device: string;
    /** As `ip -details link` names it. */
    readonly kind: string;
    /** The IP protocol that the device takes. */
    readonly protocol: number;
    /** The UDP port, if that protocol arrives inside GUE. */
    readonly guePort?: number;
  };
}

export interface DoctorModule<Options = unknown> {
  balancer?(doctor: DoctorContext<Options>): void | Promise<void>;
  /** In place of `balancer`, where the config could use the plugin and has it off. */
  balancerWithout?(doctor: DoctorContext<undefined>): void | Promise<void>;
  backend?(doctor: DoctorContext<Options>): void | Promise<void>;
  /**
   * For a VIP whose packets the plugin wraps. `inner` is the VIP's family, and `outer` the backend's. The last
   * plugin that answers counts, and with no answer it is GRE.
   */
  delivery?(vip: Vip, families: { inner: Family; outer: Family }, options: Options): Delivery | undefined;
}

/** Loads the code, as in `() => import('./doctor.ts')`. */
export type DoctorPart = () => Promise<DoctorModule>;
