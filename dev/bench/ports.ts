// Forwards over a veth with af_xdp, with af_packet, and with the kernel's own routing. It needs root.
import type { ChildProcess } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { commandPid, createNetwork, type Network } from '../../lab/namespace.ts';
import { columns } from '../../platform/columns.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import { compileNative } from '../../platform/linux/compile.ts';
import { commandPath } from '../../platform/package-root.ts';
import { tcp } from '../../testing/public.ts';
import { chooseCpus, scratchFolder } from './session.ts';
import { ratioOf, type Spread, spreadOf } from './statistics.ts';

const FORWARDERS = ['kernel', 'af_packet', 'af_xdp'] as const;
const FLOWS = 1000;
const BACKENDS = 100;
const ROUNDS = 15;
const ROUND_SECONDS = 0.3;
const WARM_UP_SECONDS = 1;
const IDLE_SECONDS = 3;
const GRE_BYTES = 24;
const TICKS_A_SECOND = 100;
const VIP = '203.0.113.10';
const OWN_MAC = Buffer.of(2, 0, 0, 0, 0, 0x11);
/** No one's, so that the generator's kernel drops what comes back at its first look. */
const NEXT_HOP = '02:00:00:00:00:99';

type Reply = Record<'sent' | 'received' | 'faults' | 'seconds' | 'idleSeconds', number>;

interface Lane {
  readonly name: string;
  readonly balancer: ChildProcess | undefined;
  readonly rounds: Reply[];
  run(seconds: number): Promise<Reply>;
}

const { values: options } = parseArgs({ options: { json: { type: 'boolean' }, cpus: { type: 'string' } } });
const folder = scratchFolder();
const cpus = chooseCpus(options.cpus);

async function waitUntilForwarding(balancer: ChildProcess): Promise<void> {
  let last = '';
  for await (last of createInterface(balancer.stderr as Readable))
    if (last.includes('"msg":"forwarding"')) return;
  throw new UserError(last);
}

async function openLane(network: Network, name: string, program: readonly string[]): Promise<Lane> {
  const [host, peer] = [network.host(name), network.host(`${name}-peer`)];
  const isKernel = name === 'kernel';
  const routing = [`neighbour add 192.0.2.1 lladdr ${NEXT_HOP} dev eth0`, 'route add default via 192.0.2.1'];
  const redirects = { 'net.ipv4.conf.all.send_redirects': 0, 'net.ipv4.conf.default.send_redirects': 0 };
  await network.apply({
    hosts: [host, peer],
    sysctls: [[host, { 'net.ipv4.ip_forward': Number(isKernel), ...redirects }]],
    links: [
      [
        { host, name: 'eth0', mac: '02:00:00:00:00:11', addresses: ['192.0.2.11/24'], queues: 1 },
        { host: peer, name: 'eth0', queues: 1 },
      ],
    ],
    ip: [[host, ...routing]],
  });
  const path = join(folder, `${name}.json`);
  const backends = Array.from({ length: BACKENDS }, (_, i) => `198.51.100.${i + 1}`);
  const vips = { www: { address: VIP, port: 80, pools: ['web'] } };
  const port = { interface: 'eth0', driver: name };
  writeFileSync(path, JSON.stringify({ port, cpus: [cpus.forwarder], pools: { web: { backends } }, vips }));
  const balancer = isKernel
    ? undefined
    : host.spawn([process.execPath, commandPath, 'run', path], { env: { MAGLEV_LOG: 'info' } });
  if (balancer) await waitUntilForwarding(balancer);

  const generator = peer.spawn([
    'taskset',
    '-c',
    `${cpus.generator}`,
    ...program,
    `${isKernel ? 0 : GRE_BYTES}`,
  ]);
  const replies = createInterface(generator.stdout as Readable)[Symbol.asyncIterator]();
  const run = async (seconds: number): Promise<Reply> => {
    generator.stdin?.write(`${seconds}\n`);
    const { value } = await replies.next();
    const reply = JSON.parse(value ?? '{}') as Reply;
    if (reply.faults === 0 && reply.sent > 0 && reply.received === reply.sent) return reply;
    throw new UserError(`${name} lost or spoilt frames: ${value ?? 'the generator ended'}`);
  };
  return { name, balancer, rounds: [], run };
}

/** Of the whole process, in user space and in the kernel. */
function cpuSeconds(balancer: ChildProcess | undefined): number {
  if (!balancer) return 0;
  const fields = readFileSync(`/proc/${commandPid(balancer)}/stat`, 'utf8')
    .replace(/.*\) /, '')
    .split(' ');
  return (Number(fields[11]) + Number(fields[12])) / TICKS_A_SECOND;
}

async function measure(network: Network): Promise<void> {
  const frames = Array.from({ length: FLOWS }, (_, i) =>
    Buffer.concat([
      OWN_MAC,
      tcp({ from: '198.18.0.7', to: VIP, sourcePort: i + 1, flags: 'A', padTo: 60 }).subarray(6),
    ]),
  );
  writeFileSync(join(folder, 'frames'), Buffer.concat(frames));
  const binary = compileNative({
    name: 'bench-veth',
    folder: 'dev/bench/native',
    sources: ['veth.c'],
    kind: 'program',
  });
  const lanes: Lane[] = [];
  for (const name of FORWARDERS) lanes.push(await openLane(network, name, [binary, join(folder, 'frames')]));

  for (const lane of lanes) await lane.run(WARM_UP_SECONDS);
  for (let round = 0; round < ROUNDS; round++) {
    for (const lane of round % 2 ? lanes.toReversed() : lanes)
      lane.rounds.push(await lane.run(ROUND_SECONDS));
  }
  const before = lanes.map(({ balancer }) => cpuSeconds(balancer));
  await sleep(1000 * IDLE_SECONDS);

  const rates = ({ rounds }: Lane): number[] =>
    rounds.map(({ received, seconds }) => received / seconds / 1e6);
  const results = lanes.map((lane, i) => ({
    forwarder: lane.name,
    mpps: spreadOf(rates(lane)),
    ofKernel: ratioOf(rates(lane), rates(lanes[0])),
    generatorIdle: spreadOf(lane.rounds.map(({ idleSeconds, seconds }) => idleSeconds / seconds)).median,
    idleCpu: (cpuSeconds(lane.balancer) - before[i]) / IDLE_SECONDS,
    rounds: rates(lane),
  }));
  const spread = ({ median, low, high }: Spread): string =>
    `${median.toFixed(2)} (${low.toFixed(2)}–${high.toFixed(2)})`;
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  const table = columns([
    ['Forwarder', 'Mpps', '÷ kernel', 'Generator idle', 'CPU with no traffic'],
    ...results.map((r) => [
      r.forwarder,
      spread(r.mpps),
      spread(r.ofKernel),
      percent(r.generatorIdle),
      percent(r.idleCpu),
    ]),
  ]);
  process.stdout.write(options.json ? `${JSON.stringify(results)}\n` : table);
}

const network = await createNetwork();
try {
  await measure(network);
} catch (error) {
  console.error(error instanceof UserError ? messageOf(error) : error);
  process.exitCode = 1;
} finally {
  await network.close();
}
