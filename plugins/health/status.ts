// Tells of the checks' results: in the log, and as a service for other plugins.
import { defineKey, type Log } from 'maglev-lb';
import { HealthVerdict } from './judgement.ts';
import type { Decisions, VipState } from './planner.ts';
import type { Outcome } from './run.ts';
import { cannotRun, type Probe } from './scheduler.ts';
import type { Target } from './targets.ts';

export interface HealthState {
  /** Undefined until there is a result, and while a check cannot run. `reason` then says why not. */
  readonly up: boolean | undefined;
  /** When `up` last changed or checking began, in milliseconds since 1970. */
  readonly since: number;
  /** What the latest failure was, even if the state has not changed or has recovered. */
  readonly reason: string | undefined;
}

export interface CheckHealth extends HealthState {
  readonly type: string;
  readonly port: number;
  /** The name of a VIP whose tunnel it goes through. */
  readonly vip: string | undefined;
}

/** A backend is up here if it passes all of `checks`. While it is down, `reason` is of a check that it fails. */
export interface BackendHealth extends HealthState {
  readonly address: string;
  readonly checks: readonly CheckHealth[];
}

export interface HealthStatus {
  /** Every backend that has a check. */
  backends(): BackendHealth[];
  /**
   * By canonical address. With a VIP's name it covers the checks that count for that VIP, and without one
   * those of every pool. Undefined for a backend with no such check, which counts as healthy.
   */
  backend(address: string, vipName?: string): BackendHealth | undefined;
  /** By name, as of the generation that serves. */
  vip(name: string): VipState | undefined;
  /** Runs since the start. One is skipped when a fault of this host leaves it with no result. */
  readonly runs: Readonly<Record<'passed' | 'failed' | 'skipped', number>>;
}
export const healthStatus = defineKey<HealthStatus>('health.status');

type Writable<Value> = { -readonly [Key in keyof Value]: Value[Key] };

interface Note extends Writable<Omit<HealthState, 'up'>> {
  /** Why its latest run with no result had none. */
  fault?: string;
}

interface BackendRecord extends Writable<HealthState> {
  probes: Probe<Target>[];
}

const VIP_MESSAGES = {
  down: 'VIP has no healthy backend',
  'failing-open': 'VIP has no healthy backend, and fails open',
};
/** A fault of this host that goes on is logged this seldom. */
const FAULT_LOG_MILLISECONDS = 60_000;
const MOST_FAULTS_LOGGED = 10;

export class Status implements HealthStatus {
  readonly runs = { passed: 0, failed: 0, skipped: 0 };
  private records = new Map<string, BackendRecord>();
  private readonly notes = new WeakMap<Probe<Target>, Note>();
  private vips: Decisions['vips'] = new Map();
  private faults = { since: -Infinity, logged: new Set<string>() };

  private probes: ReadonlyMap<string, Probe<Target>> = new Map();

  constructor(private readonly log: Log) {}

  backends(): BackendHealth[] {
    return Array.from(this.records.keys(), (address) => this.backend(address) as BackendHealth);
  }

  backend(address: string, vipName?: string): BackendHealth | undefined {
    if (vipName !== undefined) return this.memberOf(vipName, address);
    const record = this.records.get(address);
    if (!record) return undefined;
    const { probes, up, since, reason } = record;
    const checks = probes.map((probe) => this.healthOf(probe));
    return { address, up, since, reason: this.worstOf(probes)?.reason ?? reason, checks };
  }

  vip(name: string): VipState | undefined {
    return this.vips.get(name)?.state;
  }

  setProbes(probes: ReadonlyMap<string, Probe<Target>>): void {
    this.probes = probes;
    const records = new Map<string, BackendRecord>();
    for (const probe of probes.values()) {
      const { text } = probe.target.backend;
      const fresh = { up: undefined, ...this.noteOn(probe) };
      const record = records.get(text) ?? { ...(this.records.get(text) ?? fresh), probes: [] };
      records.set(text, record);
      record.probes.push(probe);
    }
    this.records = records;
    for (const record of records.values()) update(record);
  }

  setVips(vips: Decisions['vips']): void {
    for (const [vip, { state }] of vips) {
      const before = this.vip(vip);
      if (state === before || state === 'pending') continue;
      if (state !== 'serving') this.log.warn(VIP_MESSAGES[state], { vip });
      else if (before && before !== 'pending') this.log.info('VIP has recovered', { vip });
    }
    this.vips = vips;
  }

  record(probe: Probe<Target>, { passed, reason }: Outcome, changed: boolean): void {
    this.runs[passed === undefined ? 'skipped' : passed ? 'passed' : 'failed']++;
    if (passed && !changed) return;
    const backend = probe.target.backend.text;
    const fields = { backend, ...describe(probe.target) };
    const record = this.records.get(backend) as BackendRecord;
    const note = this.noteOn(probe);
    if (passed === undefined) note.fault = reason;
    else if (!passed) record.reason = note.reason = reason;
    if (passed === undefined && this.isNewFault(reason))
      this.log.error(`a check cannot run, so its backend stays as it was: ${reason}`, fields);
    if (!changed) return;

    note.since = Date.now();
    // Thousands of backends pass their first check at each start, which is no news.
    const isNews = (note.reason ?? note.fault) !== undefined || record.up === false;
    if (passed && probe.up) this.log[isNews ? 'info' : 'debug']('backend is up', fields);
    else if (passed === false && !probe.up) this.log.warn(`backend is down: ${reason}`, fields);
    update(record);
  }

  private isNewFault(reason: string): boolean {
    const now = performance.now();
    if (now - this.faults.since >= FAULT_LOG_MILLISECONDS) this.faults = { since: now, logged: new Set() };
    const { logged } = this.faults;
    if (logged.has(reason) || logged.size === MOST_FAULTS_LOGGED) return false;
    logged.add(reason);
    return true;
  }

  private memberOf(vipName: string, address: string): BackendHealth | undefined {
    const vip = this.vips.get(vipName);
    const targets = vip?.coverage?.[vip.judgement.indexOf(address) ?? -1];
    if (!vip || !targets?.length) return undefined;
    const probes = [...new Set(targets.map(({ key }) => this.probes.get(key) as Probe<Target>))];
    const checks = probes.map((probe) => {
      const check = this.healthOf(probe);
      // VIPs at one address share a check through the tunnel.
      return check.vip === undefined ? check : { ...check, vip: vipName };
    });
    const worst = this.worstOf(probes);
    if (worst) return { address, up: worst.up, since: worst.since, reason: worst.reason, checks };
    const verdict = checks.every((check) => check.up) ? HealthVerdict.up : vip.judgement.verdictOn(address);
    const up = verdict === HealthVerdict.unproven ? undefined : verdict === HealthVerdict.up;
    const latest = checks.toSorted((a, b) => b.since - a.since);
    return {
      address,
      up,
      since: latest[0].since,
      reason: latest.find(({ reason }) => reason)?.reason,
      checks,
    };
  }

  /** The check that has been down for longest, or else one that cannot run. */
  private worstOf(probes: readonly Probe<Target>[]): CheckHealth | undefined {
    if (probes.every(resultOf)) return undefined;
    const failed = probes.filter((probe) => resultOf(probe) === false);
    const worst = failed.length > 0 ? failed : probes.filter(cannotRun);
    return worst.map((probe) => this.healthOf(probe)).sort((a, b) => a.since - b.since)[0];
  }

  private healthOf(probe: Probe<Target>): CheckHealth {
    const up = resultOf(probe);
    const { since, reason, fault } = this.noteOn(probe);
    const { type, port, vip } = describe(probe.target);
    // A scrape asks for every backend, and a spread here would take most of its time.
    return { type, port, vip, up, since, reason: up === undefined ? fault : reason };
  }

  private noteOn(probe: Probe<Target>): Note {
    if (!this.notes.has(probe)) this.notes.set(probe, { since: Date.now(), reason: undefined });
    return this.notes.get(probe) as Note;
  }
}

function describe({ check, port, vip }: Target): Pick<CheckHealth, 'type' | 'port' | 'vip'> {
  return { type: check.type.name, port, vip: vip?.name };
}

function resultOf(probe: Probe<Target>): boolean | undefined {
  return cannotRun(probe) ? undefined : probe.up;
}

/** While a new check has no result, the backend stays as it was. */
function update(record: BackendRecord): void {
  const results = record.probes.map(resultOf);
  const meanwhile = record.probes.some(cannotRun) ? undefined : record.up;
  const up = results.includes(false) ? false : results.includes(undefined) ? meanwhile : true;
  if (up !== record.up) record.since = Date.now();
  record.up = up;
}
