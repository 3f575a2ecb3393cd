import { schemas, z } from 'maglev-lb';
import { bgpPeerSchema } from '../bgp/index.ts';
import { DEFAULT_TABLES } from './eligibility.ts';

const MOST_SWITCHES = 1024;
const MOST_ENTRIES = 2 ** 24;

const switchSchema = z.strictObject({
  name: schemas.name,
  /** Where it listens for OpenFlow. */
  address: bgpPeerSchema.shape.address,
  port: schemas.port.default(6653),
  /** Where its tunnels come from. The default is `address`. */
  source: schemas
    .oneOrMany(schemas.address)
    .refine(
      (all) => all.length > 0 && new Set(all.map(({ family }) => family)).size === all.length,
      'takes one address of each family',
    )
    .optional(),
  /** The name of its GRE port. */
  tunnelPort: schemas
    .scalar<string>('a port name of 1 to 15 characters', (text) => /^[!-~]{1,15}$/.exec(text)?.[0])
    .default('maglev-gre'),
  /** An OpenFlow table that nothing else uses. */
  openflowTable: schemas.integer(1, 253).default(200),
  /** How many entries we may take. */
  tables: z
    .strictObject({
      host: schemas.integer(0, MOST_ENTRIES).default(DEFAULT_TABLES.host),
      ecmp: schemas.integer(0, MOST_ENTRIES).default(DEFAULT_TABLES.ecmp),
      tunnel: schemas.integer(0, MOST_ENTRIES).default(DEFAULT_TABLES.tunnel),
    })
    .prefault({}),
  /** Its routing daemon, as a peer of the bgp plugin. The default address is the switch's. */
  bgp: bgpPeerSchema.omit({ bfd: true }).partial({ address: true }),
});

export const optionsSchema = z.strictObject({
  /** Our AS number, toward the switches. The default is the bgp plugin's. */
  asn: bgpPeerSchema.shape.asn.optional(),
  switches: z
    .array(switchSchema)
    .max(MOST_SWITCHES, `is past the limit of ${MOST_SWITCHES} switches`)
    .default([]),
  /** The switch for each VIP, by their names. `maglev offload plan` makes one. */
  assignment: z.record(z.string(), schemas.name).default({}),
  /** How long a silent controller keeps a switch. */
  lease: schemas.durationBetween('3s', '10m').default(10_000),
  /** How long rules outlast their route, which must be enough for every router to hear of it. */
  settleTime: schemas.durationBetween('0s', '10m').default(5000),
  /** How long the old table then serves in software, so that its flows are learnt. */
  learnTime: schemas.durationBetween('0s', '1h').default(30_000),
});

export type Options = z.output<typeof optionsSchema>;
export type SwitchOptions = z.output<typeof switchSchema>;

export function sourcesOf({ source, address }: SwitchOptions): NonNullable<SwitchOptions['source']> {
  return source ?? [address];
}

/** The switch for each VIP, with VIP names read as the config reads them. */
export function assignmentOf({ assignment }: Options): Map<string, string> {
  return new Map(Object.entries(assignment).map(([vip, name]) => [vip.trim().normalize('NFC'), name]));
}
