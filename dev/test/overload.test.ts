// What must hold under overload on any machine. `npm run bench -- overload` adds the rates and the memory.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createNetwork } from '../../lab/namespace.ts';
import { system } from '../../platform/linux/system.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { offer } from '../bench/stress/generator.ts';
import { pluginLoads } from '../bench/stress/plugin-loads.ts';
import { LOADS, Siege } from '../bench/stress/siege.ts';
import { DRIVERS, Stand } from '../bench/stress/stand.ts';
import { ROUTER, watched } from '../bench/stress/traffic.ts';

const scratch = scratchFolder();
/** A flood lasts longer than BFD's 600 ms, and the brake lets at most about half of it through. */
const FRAMES = 50_000;
const RATE = 70_000;
const BRAKE = 30_000;

/** The counters that show that a load reached the limit that it aims at. */
const SIGNS = {
  established: ['sent'],
  syns: ['conntrack.untracked'],
  fragments: ['fragments.completed', 'fragment-evicted'],
  oversize: ['icmp.split', 'icmp.too-big-limited', 'emitted'],
  ...Object.fromEntries(pluginLoads.map(({ plugin, limited }) => [plugin, [limited]])),
};

async function createStand(driver) {
  const network = await createNetwork();
  onTestFinished(() => network.close());
  const [generator, forwarder = generator] = system().getAffinity();
  return new Stand(network, mkdtempSync(join(scratch, 'stand-')), { generator, forwarder }, driver);
}

test.each(DRIVERS)('%s keeps its sessions, connections and count through each flood', async (driver) => {
  const stand = await createStand(driver);
  const siege = new Siege(stand);
  await siege.begin(BRAKE, [{ use: 'fragments', options: { maxHeld: 128 } }]);

  for (const [load, framesOf] of Object.entries(LOADS)) {
    const frames = framesOf();
    // On a busy machine, the balancer may see too little of one round to reach a limit.
    let unseen = ['missed', ...SIGNS[load]];
    for (let round = 0; round < 10 && unseen.length > 0; round++) {
      const { faults, counts } = await siege.run(frames, RATE, FRAMES);
      expect(faults, load).toEqual([]);
      unseen = unseen.filter((name) => !(counts[name] > 0));
    }
    expect(unseen, load).toEqual([]);
  }
  expect(await stand.stop()).toEqual([]);
});

// Tunnels make packets longer, so the link out is full before the link in. af_xdp goes round the kernel's queue.
test("on a link that af_packet has filled, the host's own packets go first", async () => {
  const stand = await createStand('af_packet');
  const { host } = stand;
  await new Siege(stand).begin(0);
  const tc = (words) => host.exec(['tc', '-json', '-statistics', 'qdisc', ...words.split(' ')]);
  // The queue holds 1,000 frames, which take 20 s to leave.
  await tc('add dev eth0 root handle 1: tbf rate 32kbit burst 2000 limit 2000');
  await tc('add dev eth0 parent 1:1 pfifo_fast');
  await (await offer(stand, watched(), 20_000, 5000)).finish();

  expect(await host.exec(['ping', '-c5', '-i0.25', '-w15', ROUTER[4]])).toContain(
    '5 packets transmitted, 5 received',
  );
  expect(JSON.parse(await tc('show dev eth0'))[0].qlen).toBeGreaterThan(0);
  expect((await stand.status()).dropped).toContainEqual(expect.objectContaining({ reason: 'tx-full' }));
  expect(stand.losses).toEqual([]);

  // A real loss does show.
  stand.signal('SIGSTOP');
  await expect.poll(() => new Set(stand.losses.map(({ kind }) => kind)).size, { timeout: 30_000 }).toBe(3);
});
