// The faults. Each strikes, shows that it has taken effect, lets `meanwhile` run, and then mends what it broke.
import assert from 'node:assert/strict';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import type { LabBalancer } from '../../../lab/balancer.ts';
import { startBird, stopBird } from '../../../plugins/bgp/lab/bird.ts';
import { BACKENDS, CHATTER, DISK_BYTES, fleetConfig, type Report } from './cluster.ts';
import { delivery } from './config-store.ts';
import type { Weights } from './oracle.ts';
import type { Scene } from './scene.ts';
import { untilLogged, untilNo } from './waits.ts';

/** A roll call, which shows that the balancers and the router have reacted, and at times a second fault. */
type Meanwhile = () => Promise<void>;

export interface Fault {
  readonly name: string;
  /** It cannot strike while the store of configs is down. */
  readonly needsStore?: boolean;
  /** It starts a process, and is dealt half as often. */
  readonly isSlow?: boolean;
  /** `victim` is a balancer that no other fault is at work on. */
  run(scene: Scene, meanwhile: Meanwhile, victim: LabBalancer): Promise<void>;
}

const DAY = 86_400;
const MOST_MEMBERS = 8;
const FEWEST_ACTIVE = 4;

async function start(scene: Scene, balancer: LabBalancer, hasFlows: boolean): Promise<void> {
  scene.oracle.started(balancer.host.name, { hasFlows });
  scene.setAway(balancer, false);
  await balancer.start();
}

async function terminate(scene: Scene, balancer: LabBalancer, logged: RegExp): Promise<void> {
  scene.setAway(balancer, true);
  await balancer.stop();
  assert.equal(await balancer.exited, 0);
  await untilLogged(balancer, logged);
}

async function freeze(balancer: LabBalancer): Promise<void> {
  balancer.signal('SIGSTOP');
  await untilNo(() => !/\) T /.test(readFileSync(`/proc/${balancer.pid}/stat`, 'utf8')) && 'it still runs');
}

async function unplug(scene: Scene, balancer: LabBalancer): Promise<void> {
  await scene.lab.router.ip(`link set dev ${balancer.host.name} down`);
  await scene.cluster.untilAll([balancer], 'see its link down', ({ forwarding }) => !forwarding);
}

function plug({ lab }: Scene, { host }: LabBalancer): Promise<unknown> {
  return lab.router.ip(`link set dev ${host.name} up`);
}

/** Adds, reweights, drains or removes a backend. Now and then it drains them all in favour of new ones. */
function nextWeights({ oracle: { config, down }, random, active }: Scene): Weights {
  const members = Object.keys(config);
  const spare = random.shuffled(BACKENDS.filter((one) => !(one in config) && !down.has(one)));
  const drained = members.filter((one) => config[one] === 0);
  const without = (gone: string): Weights =>
    Object.fromEntries(Object.entries(config).filter(([one]) => one !== gone));
  const one = random.pick(active);
  if (random.below(8) === 0 && spare.length >= FEWEST_ACTIVE) {
    const kept = active.slice(0, MOST_MEMBERS - FEWEST_ACTIVE).map((old) => [old, 0]);
    return Object.fromEntries([...kept, ...spare.slice(0, FEWEST_ACTIVE).map((fresh) => [fresh, 1])]);
  }
  return random.pick([
    { ...config, [one]: (config[one] % 3) + 1 },
    ...(members.length < MOST_MEMBERS ? spare.slice(0, 2).map((fresh) => ({ ...config, [fresh]: 1 })) : []),
    ...(active.length > FEWEST_ACTIVE ? [{ ...config, [one]: 0 }, without(one)] : []),
    ...drained.slice(0, 1).flatMap((old) => [without(old), { ...config, [old]: 1 }]),
  ]);
}

/** Most of these hold a change of backends that would show if it were taken. */
function badConfigs(): string[] {
  const { pools, vips } = fleetConfig({ [BACKENDS[0]]: 1 });
  const good = JSON.stringify({ pools, vips });
  return [
    good.slice(0, -20),
    good.replace('["web"]', '["wbe"]'),
    good.replace('"tableSize":1009', '"tableSize":1000'),
    good.replace('"type":"tcp"', '"type":"smoke"'),
    JSON.stringify({ pools, vips, cpus: [0, 1, 2] }),
    '\u0000\u0001\u0002',
    '',
  ];
}

export const FAULTS: readonly Fault[] = [
  {
    name: 'kill -9 a balancer',
    isSlow: true,
    async run(scene, meanwhile, victim) {
      scene.setAway(victim, true);
      await victim.stop('SIGKILL');
      await meanwhile();
      await start(scene, victim, false);
    },
  },
  {
    name: 'restart a balancer',
    isSlow: true,
    async run(scene, meanwhile, victim) {
      const { clockShift } = scene;
      await terminate(scene, victim, /^saved flows$/);
      await meanwhile();
      // The wall clock is all that can tell a state file's age.
      await start(scene, victim, scene.clockShift === clockShift);
    },
  },
  {
    name: 'pause a balancer',
    async run(scene, meanwhile, victim) {
      scene.setAway(victim, true);
      await freeze(victim);
      await meanwhile();
      scene.setAway(victim, false);
      victim.signal('SIGCONT');
    },
  },
  {
    name: 'pause a balancer briefly',
    async run(scene, _, victim) {
      scene.mayMove = true;
      await freeze(victim);
      // About as long as BFD waits, so that the router may or may not give up.
      await setTimeout(100 + scene.random.below(700));
      victim.signal('SIGCONT');
    },
  },
  {
    name: "take a balancer's link down",
    async run(scene, meanwhile, victim) {
      scene.setAway(victim, true);
      await unplug(scene, victim);
      await meanwhile();
      scene.setAway(victim, false);
      await plug(scene, victim);
    },
  },
  {
    name: "flap a balancer's link",
    async run(scene, _, victim) {
      scene.mayMove = true;
      for (let flaps = 1 + scene.random.below(3); flaps > 0; flaps--) {
        await unplug(scene, victim);
        await plug(scene, victim);
        await scene.cluster.untilAll([victim], 'see its link up', ({ forwarding }) => forwarding);
      }
    },
  },
  {
    name: 'cut a balancer off, with its link up',
    async run(scene, meanwhile, victim) {
      const port = `link set dev ${victim.host.name}`;
      scene.setAway(victim, true);
      await scene.lab.router.ip(`${port} nomaster`);
      await scene.cluster.untilAll([victim], 'lose its backends', ({ vips }) =>
        vips.every(({ state }) => state === 'down'),
      );
      await meanwhile();
      scene.setAway(victim, false);
      await scene.lab.router.ip(`${port} master lan1`);
    },
  },
  {
    name: 'kill a backend',
    async run({ lab, oracle, random, active }, meanwhile) {
      const address = random.pick(active);
      oracle.backendChanged(address, false);
      await lab.backend(address).kill();
      await meanwhile();
      oracle.backendChanged(address, true);
      await lab.backend(address).start();
    },
  },
  {
    name: "take a backend's link down",
    async run({ lab, oracle, random, active }, meanwhile) {
      const address = random.pick(active);
      const device = `dev ${lab.backend(address).host.name}`;
      const [neighbour] =
        /\S+ lladdr \S+/.exec(await lab.router.ip(`neighbour show ${device} nud permanent`)) ?? [];
      oracle.backendChanged(address, false);
      await lab.router.ip(`link set ${device} down`);
      await meanwhile();
      oracle.backendChanged(address, true);
      await lab.router.ip(
        `link set ${device} up`,
        `neighbour replace ${neighbour} ${device} nud permanent`,
        `route replace ${address} ${device}`,
      );
    },
  },
  {
    name: 'restart BIRD',
    async run(scene) {
      const { network, router, clusters } = scene.lab;
      scene.mayMove = true;
      await stopBird(network, router, scene.random.pick(['TERM', 'KILL'] as const));
      await scene.cluster.untilAll(scene.present, 'lose its session', ({ bgp }) => bgp?.[0].routes === 0);
      await startBird(network, router, clusters);
    },
  },
  ...delivery.faults,
  {
    name: 'push a good config',
    needsStore: true,
    run: (scene) => scene.push(nextWeights(scene)),
  },
  {
    name: 'push a bad config',
    needsStore: true,
    run: ({ cluster, random, present }) => cluster.store.pushBad(random.pick(badConfigs()), present),
  },
  {
    name: 'step the wall clock',
    async run(scene) {
      const shifts = [0, 90, 3600, DAY, 4000 * DAY].flatMap((seconds) => [seconds, -seconds]);
      const shift = scene.random.pick(shifts.filter((seconds) => seconds !== scene.clockShift));
      scene.clockShift = shift;
      scene.cluster.shiftClock(shift);
      const isShifted = ({ time }: Report): boolean => Math.abs((time - Date.now()) / 1000 - shift) < 30;
      await scene.cluster.untilAll(scene.present, 'see the step', isShifted);
    },
  },
  {
    name: "fill a balancer's disk, push, and restart it",
    isSlow: true,
    needsStore: true,
    async run(scene, _, victim) {
      const [filler, from] = [scene.cluster.onDisk(victim, 'filler'), victim.logs.length];
      const { store } = scene.cluster;
      await store.awaitCopies(scene.present);
      assert.throws(() => writeFileSync(filler, Buffer.alloc(DISK_BYTES + 1)), { code: 'ENOSPC' });
      await scene.push(nextWeights(scene));
      if (store.fullDiskLog) await untilLogged(victim, store.fullDiskLog, from);
      await scene.callRoll();
      await terminate(scene, victim, /^the flows were not saved.*ENOSPC/);
      await scene.callRoll();
      await start(scene, victim, false);
      if (store.fullDiskLog) await untilLogged(victim, store.fullDiskLog);
      rmSync(filler);
    },
  },
  {
    name: "block a log's reader",
    async run(_, meanwhile, victim) {
      const from = victim.logs.length;
      victim.blockLog(true);
      victim.signal(CHATTER);
      await meanwhile();
      victim.blockLog(false);
      await untilLogged(victim, /^log lines were dropped/, from);
    },
  },
];
