// The values of a VIP's `encap`, and how another plugin adds one.
import {
  type Controller,
  ControlStage,
  type DoctorPart,
  defineKey,
  HeaderBytes,
  NO_TUNNEL,
  type Pipeline,
  UserError,
} from 'maglev-lb';
import { GUE_BYTES } from './gue.ts';
import { Kind, kindOf, outputs } from './kinds.ts';

/** The names that `encap` takes in an editor. A plugin merges its own in with `declare module`. */
export interface EncapNames {
  gre: true;
  ipip: true;
  gue: true;
  l2: true;
}

/** A tunnel that VIPs can choose with `encap`. */
export interface Encap {
  readonly name: string;
  /** The bytes between the outer IP header and the client's packet. */
  readonly headerBytes: number;
  /** For the plugin's `doctor` field. It tells `maglev doctor` by how much the tunnel makes a packet grow. */
  readonly doctor: DoctorPart;
  /** Makes `encap` accept the name. Call it in `control`. */
  register(controller: Controller): void;
  /** Call it in `forward`, and ask the result in an `encap` tap at `Stage.wrap`. */
  packetsIn(pipeline: Pipeline): {
    /** Whether any VIP of this generation has the tunnel. If none has, the tap can return at once. */
    readonly inUse: boolean;
    /** Whether packet `i` waits for this tunnel. Its `tunnelBytes` is then `headerBytes`. */
    has(i: number): boolean;
  };
}

/** A buffer has 128 bytes of headroom, which an outer IPv6 header and two VLAN tags need too. */
const MOST_HEADER_BYTES = 80;

/** The header size of each name, in the order of `Kind`. */
export const BUILT_IN_ENCAPS: ReadonlyMap<string, number> = new Map([
  ['gre', HeaderBytes.gre],
  ['ipip', 0],
  ['gue', GUE_BYTES],
  ['l2', NO_TUNNEL],
]);

export const ENCAP_NAME = /^[a-z][a-z\d-]{0,63}$/;

/** The header size of every name that `encap` accepts. It is complete once the config has been checked. */
export const encapSizes = defineKey<Map<string, number>>('tunnels.encap-sizes');

/** Declares a tunnel. `tunnels` makes room for its header, and the plugin that registers it writes that. */
export function defineEncap({ name, headerBytes }: Pick<Encap, 'name' | 'headerBytes'>): Encap {
  if (typeof name !== 'string' || !ENCAP_NAME.test(name))
    throw new UserError(`${JSON.stringify(name)} cannot name an encap. Use lower-case words and hyphens`);
  if (!Number.isInteger(headerBytes) || headerBytes < 0 || headerBytes > MOST_HEADER_BYTES) {
    const range = `a whole number from 0 to ${MOST_HEADER_BYTES}, not ${headerBytes}`;
    throw new UserError(`headerBytes of the encap "${name}" must be ${range}`);
  }
  return {
    name,
    headerBytes,
    doctor: async () => ({
      delivery(vip, { outer }) {
        const addedBytes = headerBytes + (outer === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6);
        return vip.pluginKeys.encap === name ? { name, addedBytes } : undefined;
      },
    }),
    register(controller) {
      let isAdded = false;
      controller.hooks.check.tap({ name: `encap-${name}`, stage: ControlStage.first }, () => {
        const sizes = controller.find(encapSizes);
        if (isAdded || !sizes) return;
        if (sizes.has(name)) throw new UserError(`the encap "${name}" exists already. Choose another name`);
        sizes.set(name, headerBytes);
        isAdded = true;
      });
    },
    packetsIn(pipeline) {
      const { batch } = pipeline;
      let kinds: Int32Array | undefined;
      let own: number = Kind.gre;
      const packets = {
        inUse: false,
        // Another plugin's tap may have set a size of its own.
        has: (i: number) =>
          kinds !== undefined && kindOf(batch, i, kinds) === own && batch.tunnelBytes[i] === headerBytes,
      };
      pipeline.hooks.generation.tap(`encap-${name}`, (generation) => {
        const output = generation.get(outputs);
        own = output?.names.indexOf(name) ?? -1;
        packets.inUse = own >= Kind.registered;
        kinds = packets.inUse ? output?.kinds : undefined;
      });
      return packets;
    },
  };
}
