// A VIP's name is only a label. Its flows and its route belong to its address and ports, so after a reload
// a VIP carries on from the VIPs that had its traffic, whatever they were called.
import { type Prefix, prefixContains, type Vip } from 'maglev-lb';

function placeOf({ match }: Vip): string {
  if (match.kind === 'prefix') return match.prefix.text;
  return `${match.suffix.text}/${match.bits} in ${match.group.prefixes.map(({ text }) => text).sort()}`;
}

function serviceOf(vip: Vip): string {
  const ports = vip.ports.map(({ first, last }) => `${first}-${last}`);
  return `${placeOf(vip)} ${vip.protocols.toSorted()} ${ports}`;
}

function sharesPorts(a: Vip, b: Vip): boolean {
  return (
    a.protocols.some((protocol) => b.protocols.includes(protocol)) &&
    a.ports.some((one) => b.ports.some((other) => one.first <= other.last && other.first <= one.last))
  );
}

function prefixesOf({ match }: Vip): readonly Prefix[] {
  return match.kind === 'prefix' ? [match.prefix] : match.group.prefixes;
}

function isWide(vip: Vip): boolean {
  return prefixesOf(vip).some(({ address, length }) => length < 8 * address.bytes.length);
}

/** Whether `outer` takes packets to addresses of `inner`, unless a narrower VIP does. */
function surrounds(outer: Vip, inner: Vip): boolean {
  if (outer.match.kind === 'suffix') {
    const { suffix, bits } = outer.match;
    const { bytes } = inner.match.kind === 'suffix' ? inner.match.suffix : inner.match.prefix.address;
    const maskAt = (i: number): number =>
      (1 << Math.min(8, Math.max(0, bits - 8 * (bytes.length - 1 - i)))) - 1;
    if (bytes.some((byte, i) => ((byte ^ suffix.bytes[i]) & maskAt(i)) !== 0)) return false;
  }
  return prefixesOf(outer).some((wide) =>
    prefixesOf(inner).some(
      ({ address, length }) =>
        wide.length <= length &&
        // Whole bytes rule out most pairs cheaply.
        wide.address.bytes.every((byte, i) => 8 * (i + 1) > wide.length || byte === address.bytes[i]) &&
        prefixContains(wide, address),
    ),
  );
}

function narrowestFirst(a: Vip, b: Vip): number {
  return prefixesOf(b)[0].length - prefixesOf(a)[0].length;
}

/** For each of `vips`, those of `earlier` that it carries on from, the closest first. */
export async function findPredecessors(
  vips: readonly Vip[],
  earlier: readonly Vip[],
  pace: () => unknown,
): Promise<Map<Vip, readonly Vip[]>> {
  const byService = new Map<string, Vip>();
  const byPlace = new Map<string, Vip[]>();
  for (const vip of earlier) {
    byService.set(serviceOf(vip), vip);
    const neighbours = byPlace.get(placeOf(vip)) ?? [];
    byPlace.set(placeOf(vip), neighbours);
    neighbours.push(vip);
    await pace();
  }

  const predecessors = new Map<Vip, readonly Vip[]>();
  const gone = new Set(earlier);
  for (const vip of vips) {
    const same = byService.get(serviceOf(vip));
    if (same) predecessors.set(vip, [same]);
    if (same) gone.delete(same);
    await pace();
  }

  const changed = vips.filter((vip) => !predecessors.has(vip));
  const wide = earlier.filter(isWide).sort(narrowestFirst);
  for (const vip of changed) {
    const sharing = (list: Iterable<Vip>): Vip[] => [...list].filter((old) => sharesPorts(old, vip));
    const here = sharing(byPlace.get(placeOf(vip)) ?? []);
    const inside = isWide(vip) ? sharing(gone).filter((old) => surrounds(vip, old)) : [];
    const around = here.length > 0 ? undefined : sharing(wide).find((old) => surrounds(old, vip));
    predecessors.set(vip, [...here, ...inside, ...(around ? [around] : [])]);
    await pace();
  }

  // What is left has moved: it has kept its name, or else its address and so its route.
  for (const vip of changed) for (const old of predecessors.get(vip) ?? []) gone.delete(old);
  const goneByName = new Map([...gone].map((old) => [old.name, old]));
  for (const vip of changed) {
    const namesake = goneByName.get(vip.name);
    const found = [...(predecessors.get(vip) ?? []), ...(namesake ? [namesake] : [])];
    predecessors.set(
      vip,
      found.length > 0 ? found : (byPlace.get(placeOf(vip)) ?? []).filter((old) => gone.has(old)),
    );
    await pace();
  }
  return predecessors;
}
