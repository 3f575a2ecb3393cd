// Offers a balancer twice what it can carry, of each kind of traffic, and fails if anything gives. af_xdp needs root.
// Usage: npm run bench -- overload [--seconds 10] [--driver af_xdp] [--load syns] [--brake 5000]
import { parseArgs } from 'node:util';
import { columns } from '../../platform/columns.ts';
import { UserError } from '../../platform/errors.ts';
import { chooseCpus, scratchFolder } from './session.ts';
import { chooseDrivers, judge, MEGABYTE, numberFrom } from './stress/program.ts';
import { LOADS, type Outcome, Siege } from './stress/siege.ts';
import { Stand } from './stress/stand.ts';

/** Sent as fast as can be, for a first guess at the capacity. */
const TRIAL_FRAMES = 300_000;
const ALLOWED_MEGABYTES = { resident: 8, heap: 1 };

function capacityIn({ counts, seconds }: Outcome): number {
  return counts.received / seconds;
}

await judge(async (network) => {
  const text = { type: 'string' } as const;
  const { values } = parseArgs({ options: { seconds: text, driver: text, load: text, brake: text } });
  const seconds = numberFrom(1, '--seconds', values.seconds ?? '10');
  const brake = numberFrom(0, '--brake', values.brake ?? '5000');
  const loads = Object.entries(LOADS).filter(([name]) => name === (values.load ?? name));
  if (loads.length === 0) throw new UserError(`--load must be one of ${Object.keys(LOADS).join(', ')}`);
  const rows = [
    ['Driver', 'Load', 'Capacity kpps', 'Offered', 'Received', 'Missed', 'Resident MB', 'Main heap MB'],
  ];
  const faults: string[] = [];

  for (const driver of chooseDrivers(values.driver)) {
    const stand = new Stand(await network(), scratchFolder(), chooseCpus(), driver);
    const siege = new Siege(stand);
    await siege.begin(brake);
    for (const [load, framesOf] of loads) {
      const frames = framesOf();
      const runAt = (rate: number): Promise<Outcome> => siege.run(frames, rate, Math.round(rate * seconds));
      const guess = await siege.run(frames, Infinity, TRIAL_FRAMES);
      const warmUp = await runAt(2 * capacityIn(guess));
      const capacity = capacityIn(warmUp);
      const before = await stand.usage();
      const { counts, ...outcome } = await runAt(2 * capacity);
      const after = await stand.usage();

      const found = [...guess.faults, ...warmUp.faults, ...outcome.faults];
      if (outcome.seconds > 1.1 * seconds)
        found.push('the generator fell short of twice the capacity. Raise --brake');
      const memory = (['resident', 'heap'] as const).map((kind) => {
        const [from, to] = [before, after].map((usage) => usage[kind] / MEGABYTE);
        if (to - from > ALLOWED_MEGABYTES[kind])
          found.push(`${kind} memory grew by ${(to - from).toFixed(1)} MB`);
        return `${from.toFixed(1)} → ${to.toFixed(1)}`;
      });
      const rates = [2 * capacity * seconds, counts.received, counts.missed].map((n) => n / outcome.seconds);
      rows.push([driver, load, ...[capacity, ...rates].map((rate) => (rate / 1000).toFixed(0)), ...memory]);
      faults.push(...found.map((fault) => `${driver}, ${load}: ${fault}`));
    }
    faults.push(...(await stand.stop()).map((fault) => `${driver}: ${fault}`));
  }
  console.log(columns(rows));
  return faults;
});
