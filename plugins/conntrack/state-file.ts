// The controller's half of the state file: it loads before the first generation, and saves at stop.
import { access, constants } from 'node:fs/promises';
import { dirname } from 'node:path';
import {
  type Address,
  type Build,
  type Controller,
  ControlStage,
  NONE,
  parseAddress,
  UserError,
} from 'maglev-lb';
import { adoptable } from './adopt.ts';
import { readIfPresent, replaceFile } from './disk.ts';
import { entryWordsOf } from './flow-table.ts';
import { type Restored, restoreSnapshot, type Source, takeSnapshot } from './snapshot.ts';
import { decodeState, encodeState, MOST_BYTES } from './state-format.ts';
import type { ThreadTables } from './tracker.ts';

/** A file may be this far ahead of the clock, which can be stepped between two runs. */
const CLOCK_SLACK = 60_000;

function since(began: number): number {
  return Math.round(performance.now() - began);
}

/** Finds the saved backends in a generation. A VIP that is pending has not yet been given its own. */
async function idsIn(build: Build, saved: readonly Address[]): Promise<Int32Array> {
  const members = new Set<string>();
  for (const list of new Set(build.vips.map((vip) => (vip.pending ? vip.config : vip).members))) {
    for (const { address } of list) members.add(address.text);
    await build.pace();
  }
  const ids = build.allocate(saved.length);
  for (const [i, address] of saved.entries()) {
    ids[i] = members.has(address.text) || build.hasBackend(address) ? build.backendId(address) : NONE;
    if (i % 1024 === 1023) await build.pace();
  }
  return ids;
}

function pendingIn(build: Build): Int32Array | undefined {
  if (!build.vips.some((vip) => vip.pending)) return undefined;
  const pending = build.allocate(build.vipLimit);
  for (const vip of build.vips) pending[vip.id] = Number(vip.pending);
  return pending;
}

export function keepState(
  controller: Controller,
  tables: readonly ThreadTables[],
  { file, maxAge }: { readonly file: string; readonly maxAge: number },
): void {
  const { hooks, log } = controller;
  let restored: Restored | undefined;
  let backends: readonly Address[] = [];

  async function load(): Promise<void> {
    const began = performance.now();
    const bytes = await readIfPresent(file, MOST_BYTES);
    if (!bytes) return log.info('there is no state file yet', { file });
    const saved = decodeState(bytes);
    const age = Date.now() - saved.savedAt;
    if (age < -CLOCK_SLACK) throw new UserError('it is dated in the future. Check the clock');
    const downtime = Math.max(0, Math.round(age / 1000));
    if (age > maxAge) throw new UserError(`it is stale: ${downtime} s old, which is past stateMaxAge`);
    restored = restoreSnapshot(saved, downtime, tables[0].ipv4.secret, controller.allocate);
    // A file may hold an IPv4 backend in the form ::ffff:192.0.2.1.
    backends = saved.backends.map(({ text }) => parseAddress(text));
    log.info('restored flows', { file, flows: restored.flows, downtime, milliseconds: since(began) });
  }

  /** Stamps wrap, so flows that are long over would look alive again. */
  function forgetIfOver(): void {
    if (restored && tables[0].seconds[0] > restored.until) restored = undefined;
  }

  async function save(): Promise<void> {
    const began = performance.now();
    forgetIfOver();
    const { addressOf } = controller;
    const sources: Source[] = tables.map((each) => ({ ...each, now: each.seconds[0], addressOf }));
    // Flows that have been silent since the last restart are still owed their backends.
    if (restored) sources.push({ ...restored, now: tables[0].seconds[0], addressOf: (i) => backends[i] });
    const { leftOut, ...saved } = takeSnapshot(sources, Date.now());
    await replaceFile(file, encodeState(saved));
    const flows = saved.ipv4.length / entryWordsOf(4) + saved.ipv6.length / entryWordsOf(6);
    log.info('saved flows', { file, flows, milliseconds: since(began) });
    if (leftOut > 0) log.warn(`${leftOut} flows did not fit in the state file`, { file });
  }

  hooks.plan.tapPromise('conntrack', async ({ number }) => {
    if (number > 1) return;
    await load().catch((error: Error) => log.warn(`the state file is ignored: ${error.message}`, { file }));
    await access(dirname(file), constants.W_OK).catch(({ code }: NodeJS.ErrnoException) =>
      log.warn(`flows cannot be saved (${code}). Make ${dirname(file)} a folder that this user may write`),
    );
  });
  // After the taps that ask for backends of their own.
  hooks.build.tapPromise({ name: 'conntrack', stage: ControlStage.late }, async (build) => {
    forgetIfOver();
    if (!restored) return;
    build.set(adoptable, { ...restored, backends: await idsIn(build, backends), pending: pendingIn(build) });
  });
  // Late, so that the routers hear of the stop first.
  hooks.stop.tapPromise({ name: 'conntrack', stage: ControlStage.late }, () =>
    save().catch((error: Error) => log.error(`the flows were not saved: ${error.message}`, { file })),
  );
}
