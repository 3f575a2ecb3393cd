// Measures each VIP's traffic from the counters of running balancers, and of the switches that they watch.
import { setTimeout as sleep } from 'node:timers/promises';
import { HeaderBytes, show, UserError, z } from 'maglev-lb';
import type { AdminClient } from '../../admin/index.ts';
import { offloadStatusSchema } from '../status.ts';

const placesSchema = offloadStatusSchema.pick({ vips: true });
const statusSchema = z.object({
  uptimeSeconds: z.number(),
  offload: placesSchema.optional(),
  vips: z.array(z.object({ name: z.string(), bytes: z.number() })),
});

type Place = z.output<typeof placesSchema>['vips'][number];

interface Sample {
  readonly seconds: number;
  readonly bytes: ReadonlyMap<string, number>;
  readonly places: ReadonlyMap<string, Place>;
}

/** One VIP as one balancer saw it, in bits a second. */
interface Rates {
  readonly name: string;
  readonly inSoftware: number;
  /** Undefined if a switch may have carried traffic that we cannot count. */
  readonly onSwitch: number | undefined;
}

async function sample(client: AdminClient): Promise<Sample> {
  const status = statusSchema.safeParse(await client.json('GET', '/api/status')).data;
  if (!status)
    throw new UserError(`${client.url.origin} sent no VIP counters. Is it a balancer's admin address?`);
  const { uptimeSeconds, vips, offload } = status;
  return {
    seconds: uptimeSeconds,
    bytes: new Map(vips.map(({ name, bytes }) => [name, bytes])),
    places: new Map(offload?.vips.map((place) => [place.name, place])),
  };
}

/** The IP bytes that a switch counted for a VIP between two samples. */
function switchedBytes(first: Place | undefined, second: Place | undefined): number | undefined {
  // A switch that this balancer cannot reach may be serving the VIP all the same.
  if ([first, second].every((place) => (place?.assigned ?? place?.switch) === undefined)) return 0;
  if (first?.state !== 'offloaded' || second?.state !== 'offloaded' || first.switch !== second.switch)
    return undefined;
  const [before, after] = [first, second].map(
    ({ bytes = Number.NaN, packets = 0 }) => bytes - HeaderBytes.ethernet * packets,
  );
  return after >= before ? after - before : undefined;
}

/** Timed by the balancer's own clock, which a slow answer does not skew. */
async function ratesAt(client: AdminClient, milliseconds: number): Promise<Rates[]> {
  const first = await sample(client);
  const began = performance.now();
  await sleep(milliseconds);
  const waited = (performance.now() - began) / 1000;
  const second = await sample(client);
  const seconds = second.seconds - first.seconds;
  const spoilt = (what: string): UserError =>
    new UserError(`${client.url.origin} ${what} between the two samples. Try again`);
  // The 1% allows for two clocks that run at different speeds.
  if (seconds < 0.99 * waited) throw spoilt('restarted');
  return [...second.bytes].map(([name, bytes]) => {
    const sent = bytes - (first.bytes.get(name) ?? 0);
    if (sent < 0) throw spoilt(`reset the counters of ${show(name)}`);
    const switched = switchedBytes(first.places.get(name), second.places.get(name));
    return { name, inSoftware: (8 * sent) / seconds, onSwitch: switched && (8 * switched) / seconds };
  });
}

/** Bits a second by VIP, without those whose rate cannot be known. An address given twice counts once. */
export async function measureRates(
  clients: readonly AdminClient[],
  milliseconds: number,
): Promise<Map<string, number>> {
  const distinct = new Map(clients.map((client) => [client.url.href, client]));
  const all = (
    await Promise.all([...distinct.values()].map((client) => ratesAt(client, milliseconds)))
  ).flat();
  // Each balancer has its own part of the software's traffic, but all read the same switch.
  const rates = new Map<string, number>();
  for (const { name, onSwitch } of all) {
    if (onSwitch !== undefined) rates.set(name, Math.max(rates.get(name) ?? 0, onSwitch));
  }
  for (const { name, onSwitch } of all) if (onSwitch === undefined && !rates.get(name)) rates.delete(name);
  for (const { name, inSoftware } of all) {
    const rate = rates.get(name);
    if (rate !== undefined) rates.set(name, rate + inSoftware);
  }
  return rates;
}
