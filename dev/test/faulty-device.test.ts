// What the drivers of NICs that we cannot try do, by their source. dev/test/support/faulty-device.c plays their part.
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { expect, test } from 'vitest';
import { compileNative } from '../../platform/linux/compile.ts';
import { until } from './lab-support.ts';
import { scratch, startRun } from './support/command.ts';
import { createPair, HOST, openWire, PEER } from './support/ports.ts';
import { A, configWith, segment } from './support/scenario.ts';

const wireDevice = (index) => `net_tap${index},iface=wire${index},mac=${HOST.mac}`;

async function start(port, more = {}) {
  const { host, peer } = await createPair({ own: { addresses: [], mac: '02:00:00:00:00:aa' } });
  const config = configWith([A], { port, nextHopMac: PEER.mac, plugins: [{ use: 'admin' }], ...more });
  const { folder, path, write } = scratch({ 'config.json': config });
  const LD_PRELOAD = compileNative({
    name: 'faulty-device',
    folder: 'dev/test/support',
    sources: ['faulty-device.c'],
    kind: 'addon',
    pkgConfig: 'libdpdk',
  });
  const spawn = (command, options) =>
    host.spawn(['env', `LD_PRELOAD=${LD_PRELOAD}`, `FAULTS=${folder}`, ...command], options);
  const run = await startRun([path('config.json')], { spawn });
  const calls = () =>
    existsSync(path('calls')) ? readFileSync(path('calls'), 'utf8').trim().split('\n') : [];
  const status = async () =>
    JSON.parse(await host.exec(['curl', '-sSf', '-m', '15', 'http://127.0.0.1:9464/api/status']));
  const called = (call, times) =>
    until(() => expect(calls().filter((each) => each === call).length).toBeGreaterThanOrEqual(times));
  /** The device must never read a file that is half written. */
  const set = (name, value) => {
    write('next', `${value}`);
    renameSync(path('next'), path(name));
  };
  return { host, peer, run, set, calls, called, status };
}

test('each queue drops its own frames, SCTP is spread, and the rings are as the config says', async () => {
  const { calls } = await start({ vdev: 'net_null0,no-rx=1', rxRing: 256, txRing: 2048 }, { cpus: [0, 0] });
  const queue = ['rx slots=256 drops=1', 'tx slots=2048'];
  expect(calls()).toEqual(['configure sctp=1', ...queue, ...queue]);
});

test('on Hyper-V, vdev_netvsc looks for interfaces only when it is asked to', async () => {
  const vdev = 'net_null0,no-rx=1';
  expect((await start({ vdev })).calls()).not.toContain('list-interfaces');
  expect((await start({ vdev: ['net_vdev_netvsc0', vdev] })).calls()).toContain('list-interfaces');
});

test('counters that cannot be read hold nothing up, and never fall', async () => {
  const { run, set, called, status } = await start({ vdev: 'net_null0,no-rx=1' });
  const expectMissed = (missed) =>
    until(async () => expect(await status()).toMatchObject({ forwarding: true, port: { missed } }));
  set('missed', 70);
  await expectMissed(70);

  set('stats-hang', 1);
  await called('stats-hang', 1);
  await expectMissed(70);
  set('stats-fail', 1);
  set('stats-hang', 0);
  await called('stats-fail', 2);
  expect((await status()).port.missed).toBe(70);

  // The device's own count has started again.
  set('missed', 5);
  set('stats-fail', 0);
  await expectMissed(75);
  expect(await run.stop()).toMatchObject({ status: 0, counters: { missed: 75 } });
});

test.each([
  ['a device', [wireDevice(0)]],
  ['a member of a bond', [wireDevice(0), 'net_bonding0,mode=1,member=net_tap0']],
])('%s that asks for a reset is withdrawn until it is back, and then forwards', async (_, vdev) => {
  const { host, peer, run, set, called, status } = await start({ vdev, tap: true });
  await host.ip(
    'link add cable type bridge mcast_snooping 0',
    'link set wire0 address 02:00:00:00:01:00 master cable',
    'link set eth0 master cable',
    'link set cable arp off up',
  );
  const wire = openWire(peer);
  const expectForwarded = (sourcePort) =>
    until(() => {
      wire.send([segment(sourcePort)]);
      expect(wire.packets().map(({ inner }) => inner?.sourcePort)).toContain(sourcePort);
    });
  await expectForwarded(1);

  set('reset-fails', 1);
  set('resets', 1);
  await run.logged(/the device is being reset/);
  await called('reset', 2);
  expect(await status()).toMatchObject({ forwarding: false });
  set('reset-fails', 0);
  await run.logged(/back from its reset/);
  // At each start, `net_tap` gives the far end of the wire its own MAC.
  await host.ip('link set wire0 address 02:00:00:00:01:00');
  await expectForwarded(2);
  await until(async () => expect(await status()).toMatchObject({ forwarding: true }));

  set('reset-fails', 1);
  set('resets', 2);
  await run.logged(/the device is being reset/, 2);
  expect(await run.stop()).toMatchObject({ status: 0, buffersInUse: 0 });
});
