import { once } from 'node:events';
import { existsSync } from 'node:fs';
import net from 'node:net';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseAddress } from '../address.ts';
import {
  AF_INET,
  controlByte,
  domainOf,
  readSocketAddress,
  SOCK_DGRAM,
  SOCK_STREAM,
  SOCKET_ADDRESS_SIZE,
  SOL_IP,
  SOL_IPV6,
  Socket,
  socketAddress,
} from './socket.ts';
import { compileSystemAddon, system, WOULD_BLOCK } from './system.ts';

const loopback = parseAddress('127.0.0.1');

function open(domain = AF_INET, type = SOCK_DGRAM) {
  const socket = new Socket(domain, type);
  onTestFinished(() => socket.close());
  return socket;
}

function ready(socket, options = {}) {
  return new Promise((resolve) => socket.watch(() => resolve(socket.unwatch()), options));
}

function inWorker(code) {
  const preamble = `const { parentPort, workerData } = require('node:worker_threads'), calls = require(workerData);`;
  return new Worker(preamble + code, { eval: true, workerData: compileSystemAddon() });
}

test.each([
  ['127.0.0.1', SOL_IP, { setTtl: 2, wantTtl: 12, ttl: 2 }],
  ['::1', SOL_IPV6, { setTtl: 16, wantTtl: 51, ttl: 52 }],
])('sends to %s with a chosen TTL, and reads it and the sender back', async (text, level, names) => {
  const address = parseAddress(text);
  const [sender, receiver] = [open(domainOf(address.family)), open(domainOf(address.family))];
  const [data, from, control] = [16, SOCKET_ADDRESS_SIZE, 64].map((size) => Buffer.alloc(size));
  receiver.bind(socketAddress(address));
  receiver.setOption(level, names.wantTtl, 1);
  expect(receiver.receive(data)).toBe(WOULD_BLOCK);
  sender.setOption(level, names.setTtl, 255);
  expect(sender.getOption(level, names.setTtl)).toBe(255);
  sender.send(Buffer.from('hello'), socketAddress(address, receiver.localAddress().port));
  await ready(receiver);
  expect(data.toString('utf8', 0, receiver.receive(data, from, control))).toBe('hello');
  expect(controlByte(control, level, names.ttl)).toBe(255);
  expect(controlByte(control, level, 99)).toBeUndefined();
  expect(readSocketAddress(from)).toEqual({ address, port: sender.localAddress().port });
});

test('hands a connected socket over to Node', async () => {
  const server = net.createServer((peer) => peer.end('hello')).listen(0, loopback.text);
  await once(server, 'listening');
  const socket = open(AF_INET, SOCK_STREAM);
  if (!socket.connect(socketAddress(loopback, server.address().port)))
    await ready(socket, { forWriting: true });
  const stream = new net.Socket({ fd: socket.release(), readable: true, writable: true });
  expect(String(await once(stream, 'data'))).toBe('hello');
  server.close();
});

test('goes on watching after a socket error', async () => {
  const [socket, peer] = [open(), open()];
  peer.bind(socketAddress(loopback));
  // A connected socket refuses datagrams from anyone else.
  peer.connect(socketAddress(loopback, peer.localAddress().port));
  socket.connect(socketAddress(loopback, peer.localAddress().port));
  const codes = [];
  await new Promise((resolve) => {
    socket.watch(() => {
      try {
        socket.receive(Buffer.alloc(1));
      } catch (error) {
        if (codes.push(error.code) === 2) resolve();
        else socket.send(Buffer.alloc(1));
      }
    });
    socket.send(Buffer.alloc(1));
  });
  expect(codes).toEqual(['ECONNREFUSED', 'ECONNREFUSED']);
});

test('bad arguments throw', () => {
  const calls = system();
  for (const [name, call] of Object.entries(calls)) {
    if (name === 'getAffinity' || name === 'trimMemory') continue;
    for (const junk of [undefined, null, 'text', {}, Number.NaN, 1.5, 2 ** 40]) {
      expect(() => call(junk, junk, junk, junk), `${name}(${junk})`).toThrow(TypeError);
    }
  }
  const { fd } = open();
  expect(() => calls.recvmsg(fd, Buffer.alloc(1), 'text')).toThrow(TypeError);
  expect(() => calls.bind(fd, Buffer.alloc(0))).toThrow(expect.objectContaining({ code: 'EINVAL' }));
  expect(() => calls.watch(-1, false, false, () => {})).toThrow(expect.objectContaining({ code: 'EBADF' }));
  expect(() => calls.setAffinity([100_000])).toThrow(expect.objectContaining({ code: 'EINVAL' }));
});

test('an ioctl does not write past a short array', () => {
  const FIONREAD = 0x541b;
  const bytes = Buffer.alloc(4, 0xff);
  system().ioctl(open().fd, FIONREAD, bytes.subarray(0, 1));
  expect([...bytes]).toEqual([0, 0xff, 0xff, 0xff]);
});

test('pins only the calling thread', async () => {
  const before = system().getAffinity();
  const last = before.slice(-1);
  const worker = inWorker(`calls.setAffinity([${last}]); parentPort.postMessage(calls.getAffinity());`);
  expect(await once(worker, 'message')).toEqual([last]);
  expect(system().getAffinity()).toEqual(before);
});

test('a worker can end while it watches', async () => {
  const worker = inWorker('calls.watch(calls.socket(2, 2, 0), true, true, () => parentPort.postMessage(0));');
  await once(worker, 'message');
  expect(await worker.terminate()).toBe(1);
});

test("a watcher's exception is an uncaught one", async () => {
  const worker = inWorker(
    `calls.watch(calls.socket(2, 2, 0), true, true, () => { throw new Error('oops'); });`,
  );
  expect((await once(worker, 'error'))[0].message).toBe('oops');
});

test('finds the aligned inside of shared memory', () => {
  const HUGE = 2 ** 21;
  const memory = new SharedArrayBuffer(4 * HUGE);
  const start = HUGE - system().alignmentOf(new Uint8Array(memory));
  const aligned = new Int32Array(memory, start, HUGE / 2);
  expect(system().alignmentOf(aligned)).toBe(0);
  const hasHugePages = existsSync('/sys/kernel/mm/transparent_hugepage');
  expect(system().adviseHugePages(aligned.subarray(1))).toBe(hasHugePages ? HUGE : 0);
  expect(system().adviseHugePages(new Uint8Array(100))).toBe(0);
});

test('trimMemory gives back memory that was freed between blocks in use', async () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');
  let blocks = Array.from({ length: 4096 }, () => Buffer.alloc(2 ** 16, 1));
  const full = process.memoryUsage.rss();
  blocks = blocks.filter((_, i) => i % 16 === 15);
  await vi.waitFor(() => {
    collect();
    system().trimMemory();
    expect(full - process.memoryUsage.rss()).toBeGreaterThan(2 ** 27);
  }, 20_000);
  expect(blocks.every((block) => block.at(-1) === 1)).toBe(true);
});
