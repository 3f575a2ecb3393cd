// Gives the addons, whose paths are the arguments, wrong numbers directly. It throws unless each is refused.
const assert = require('node:assert/strict');

const [dpdk, system] = process.argv.slice(2).map((path) => require(path));
const WRONG = [2 ** 32, -(2 ** 32), Number.NaN, Infinity, 0.5, undefined, '1'];
const refuses = (call) => assert.throws(call, { code: /^E/ });

const none = new Uint8Array();
for (const value of [-1, ...WRONG]) {
  for (const name of ['close', 'bind', 'connect', 'getsockname', 'read', 'write', 'sendmsg', 'recvmsg'])
    refuses(() => system[name](value, none));
  for (const name of ['setsockopt', 'getsockopt']) refuses(() => system[name](value, value, value, none));
  refuses(() => system.ioctl(value, value, new Uint8Array(8)));
  refuses(() => system.watch(value, false, false, () => {}));
  refuses(() => system.setAffinity([value]));
  refuses(() => system.adviseHugePages(value));
}
refuses(() => system.setAffinity([2 ** 31]));

refuses(() => dpdk.mapPool());
const flags = '--no-huge --no-shconf --no-pci --no-telemetry --iova-mode=va -m 96'.split(' ');
dpdk.start(['test', `--lcores=0@${system.getAffinity()[0]}`, ...flags]);
const options = {
  driver: 0,
  interface: '',
  vdevs: ['net_null0,no-rx=1'],
  mtu: 0,
  threads: 2,
  queues: 1,
  buffers: 4096,
  frameBytes: 2048,
};
for (const key of ['driver', 'threads', 'queues', 'frameBytes'])
  for (const value of [-1, 2 ** 31, ...WRONG]) refuses(() => dpdk.openPort({ ...options, [key]: value }));
dpdk.openPort(options);

const { memory, bufferBytes } = dpdk.mapPool();
const names = ['header', 'buffer', 'offset', 'length', 'flags', 'freed', 'handed', 'room'];
const [lists, otherLists] = [0, 1].map(() =>
  Object.fromEntries(names.map((name) => [name, new Int32Array(2 ** 14)])),
);
for (const value of [-1, 2, ...WRONG]) {
  refuses(() => dpdk.attach(value, lists));
  refuses(() => dpdk.wake(value));
}
for (const name of names) refuses(() => dpdk.attach(0, { ...lists, [name]: new Int32Array(1) }));
const [queue, otherQueue] = [dpdk.attach(0, lists), dpdk.attach(1, otherLists)];
refuses(() => dpdk.attach(0, lists));

/** Gives the port its lists, and returns how many frames it sent and refused, and how many entries were invalid. */
function exchange({ send = [], free = [], hand = [], counts = [send.length, free.length, hand.length] }) {
  for (const [i, row] of send.entries()) [lists.buffer[i], lists.offset[i], lists.length[i]] = row;
  lists.freed.set(free);
  lists.handed.set(hand.flatMap((entry) => [...entry, 0]));
  lists.header.set(counts);
  queue.exchange();
  return [...lists.header.subarray(5, 8)];
}
const frameIn = (buffer) => [buffer, buffer + 128, 60];
const fresh = () => frameIn(queue.allocate());

const [own, foreign] = [queue.allocate(), otherQueue.allocate()];
for (const buffer of [-1, 0, own + 1, own - 64, foreign, memory.byteLength, 2 ** 31 - 1, -(2 ** 31)])
  assert.deepEqual(
    exchange({ send: [frameIn(buffer)], free: [buffer], hand: [[1, ...frameIn(buffer)]] }),
    [0, 0, 3],
  );
// The same buffer in every list, and twice in each.
const twice = (entry) => [entry, entry];
assert.deepEqual(
  exchange({ send: twice(frameIn(own)), free: twice(own), hand: twice([1, ...frameIn(own)]) }),
  [1, 0, 5],
);
for (const [step, length] of [
  [-1, 60],
  [bufferBytes - 59, 60],
  [2 ** 31, 60],
  [128, -1],
  [128, 2 ** 16 + 60],
  [1, 2 ** 32 - 1],
]) {
  const [sent, handed] = [0, 1].map(() => queue.allocate()).map((buffer) => [buffer, buffer + step, length]);
  assert.deepEqual(exchange({ send: [sent], hand: [[1, ...handed]] }), [0, 0, 2]);
}
assert.deepEqual(exchange({ send: [0, 13, 14].map((length) => fresh().with(2, length)) }), [1, 0, 2]);
assert.deepEqual(
  exchange({ hand: [0, 2, 64, -2, 2 ** 31].map((thread) => [thread, ...fresh()]) }),
  [0, 5, 0],
);
assert.deepEqual(exchange({ counts: [-1, 2 ** 31, 1e9] }), [0, 0, 2048 + 6144 + 2048]);

otherLists.freed[0] = foreign;
otherLists.header[1] = 1;
otherQueue.finish();
assert.deepEqual(dpdk.closePort(), { stranded: 0, buffersInUse: 0 });
for (const call of [queue.exchange, queue.allocate, dpdk.closePort, dpdk.readDevice]) refuses(call);
console.log('all refused');
