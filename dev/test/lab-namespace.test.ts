import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { commandPid, createNetwork, exitStatus, type Host, type Network } from '../../lab/namespace.ts';

let network: Network;
let a: Host;
let b: Host;

beforeAll(async () => {
  network = await createNetwork();
  [a, b] = await network.addHosts('a', 'b');
  const [middle] = await network.addHosts('middle');
  await network.addBridge({ host: middle, name: 'br0' });
  for (const [i, host] of [a, b].entries()) {
    await network.link(
      { host, name: 'eth0', addresses: [`10.0.0.${i + 1}/24`, `fd00::${i + 1}/64`] },
      { host: middle, name: host.name, bridge: 'br0' },
    );
  }
});
afterAll(() => network.close());

test('hosts reach each other over a bridge in both families', async () => {
  for (const address of ['10.0.0.2', 'fd00::2']) {
    expect(await a.exec(['ping', '-c1', '-W5', address])).toContain('1 received');
  }
});

test('a host has no route out, and its link has no offloads', async () => {
  expect(await a.ip('route show')).toMatch(/^10\.0\.0\.0\/24 dev eth0 .*\n$/);
  expect(await b.exec(['ethtool', '-k', 'eth0'])).toMatch(/^tx-checksumming: off/m);
});

test('a command gets its input, folder and words as given, and reports its status', async () => {
  const command = ['sh', '-c', 'cat; pwd; echo "$1" >&2; exit 3', 'sh', "$a 'b'"];
  const result = await a.run(command, { input: 'in\n', cwd: '/usr' });
  expect(result).toEqual({ status: 3, stdout: 'in\n/usr\n', stderr: "$a 'b'\n" });
});

test('a signal reaches the command, even one that has only just started', async () => {
  const child = a.spawn(['sleep', '60']);
  child.kill('SIGTERM');
  expect(await exitStatus(child)).toBe(143);
});

test('closing a network ends its processes and leaves another network alone', async () => {
  const other = await createNetwork();
  const [host] = await other.addHosts('a');
  const child = host.spawn(['sh', '-c', 'echo started; exec sleep 60']);
  await once(child.stdout, 'data');
  const pid = commandPid(child);
  expect(existsSync(`/proc/${pid}`)).toBe(true);
  await other.close();
  expect(existsSync(`/proc/${pid}`)).toBe(false);
  expect(await a.ip('link show dev eth0')).toContain('state UP');
});
