// A controller that really checks, with its pipeline in memory, and servers on loopback for it to check.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, type Server } from 'node:net';
import { onTestFinished, vi } from 'vitest';
import { logTo } from '../../platform/log.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { healthStatus } from '../../plugins/catalogue.ts';
import { tableBuilds } from '../../plugins/maglev/readings.ts';
import { definePlugin } from '../../runtime/api.ts';
import { resolveConfig } from '../../runtime/config/resolve.ts';
import { prepare } from '../../runtime/control/prepare.ts';
import { Simulation } from '../../runtime/offline/simulation.ts';
import { decode } from '../../testing/decode.ts';

export const [A, B, C] = ['127.0.9.1', '127.0.9.2', '127.0.9.3'];
export const VIP = '203.0.113.10';
export const WWW = { address: VIP, port: 80, protocol: ['tcp', 'udp'], pools: ['web'] };

export function until(condition) {
  return vi.waitFor(condition, { timeout: 20_000, interval: 5 });
}

/** It stops with the test. With `start: false`, the first generation serves and `start` has yet to fire. */
export async function startBalancer(config, { start = true } = {}) {
  const commits = [];
  const log = [];
  const sent = [];
  const seen = { controller: undefined };
  const spy = definePlugin({
    name: 'spy',
    control(controller) {
      seen.controller = controller;
      controller.hooks.commit.tap('spy', (build) => void commits.push(build));
    },
  });
  const resolve = (data) =>
    resolveConfig(
      { file: 'config', data: { ...data, plugins: [...(data.plugins ?? []), spy()] } },
      { catalogue },
    );
  const { control } = prepare(() => resolve(config), {
    live: true,
    log: logTo((level, message, fields) => level === 'debug' || log.push({ message, ...fields })),
  });
  const simulation = new Simulation(control, (frame) => sent.push(decode(frame).destination));
  await simulation.start();
  control.setForwarding(true);
  onTestFinished(async () => {
    await control.hooks.stop.promise();
    simulation.stop();
  });
  if (start) await control.hooks.start.promise();

  const vipIn = (build, name = 'www') => build.vips.find(({ config }) => config.name === name);
  const names = ({ members }) => members.map(({ name }) => name);
  return {
    control,
    commits,
    log,
    status: seen.controller.find(healthStatus),
    tables: seen.controller.find(tableBuilds),
    reload: (next) => control.reconfigure(resolve(next)),
    vip: (name?) => vipIn(commits.at(-1), name),
    serving: (name?) => names(vipIn(commits.at(-1), name)),
    /** The backends of `www` in each generation from this one on, without repeats. */
    history: (from = 0) =>
      commits
        .slice(from)
        .map((build) => names(vipIn(build)).join())
        .filter((each, i, all) => each !== all[i - 1]),
    /** The backend that a frame goes to. */
    send(frame) {
      simulation.receive([{ frame }]);
      return sent.pop();
    },
  };
}

/** Listens until the test ends. `open` holds its connections. */
export async function listen(server: Server, host = A, port = 0) {
  const open = new Set();
  server.on('connection', (socket) => {
    open.add(socket);
    socket.on('error', () => {}).on('close', () => open.delete(socket));
  });
  await once(server.listen({ host, port }), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of open) socket.destroy();
  });
  return { port: server.address().port, open };
}

export async function listenUdp(answer, host = A) {
  const socket = createSocket(host.includes(':') ? 'udp6' : 'udp4', (question, from) => {
    const reply = answer(question);
    if (reply !== undefined) socket.send(reply, from.port, from.address);
  });
  await once(socket.bind(0, host), 'listening');
  onTestFinished(() => void socket.close());
  return socket.address().port;
}

/** HTTP on A, B and C. `answers` has each one's status, or a function of the path. A promise delays it. */
export async function startBackends(answers = {}) {
  const requests = [];
  const servers = [];
  for (const address of [A, B, C]) {
    const server = createServer((socket) =>
      socket.once('data', async (request) => {
        const path = request.toString().split(' ')[1];
        requests.push({ address, path });
        const answer = answers[address] ?? 200;
        socket.end(`HTTP/1.1 ${await (typeof answer === 'function' ? answer(path) : answer)} X\r\n\r\n`);
      }),
    );
    servers.push(await listen(server, address, servers[0]?.port));
  }
  const { port } = servers[0];
  return {
    answers,
    requests,
    servers,
    check: (more = {}) => ({ type: 'http', port, interval: '20ms', timeout: '60s', ...more }),
    /** Waits until a backend has had this many more requests. */
    async rounds(count, address = A) {
      const seen = () => requests.filter((request) => request.address === address).length;
      const goal = seen() + count;
      await vi.waitUntil(() => seen() >= goal, { timeout: 20_000, interval: 5 });
    },
  };
}

/** An answer that comes when the test gives it. */
export function later() {
  const held = { give: (_status: number) => {}, answer: undefined };
  held.answer = new Promise((resolve) => {
    held.give = resolve;
  });
  return held;
}
