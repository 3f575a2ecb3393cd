import { definePlugin, NONE, parseAddress, Stage } from 'maglev-lb';
import { createRig, decode, fragment, udp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { needsOf } from '../../cli/hosts/backend-needs.ts';
import { backendScript } from '../../cli/hosts/backend-script.ts';
import { loadDeliveries } from '../../cli/hosts/plugin-checks.ts';
import { A, CLIENT, configWith, segment, startRig, V } from '../../dev/test/support/scenario.ts';
import { resolveConfig } from '../../runtime/config/resolve.ts';
import { catalogue } from '../built-in.ts';
import { OUTBOX_WORDS, outbox, post } from '../health/outbox.ts';
import { defineEncap } from './index.ts';

/** A tunnel that shows itself by its protocol, and fills its header with that number. */
function tunnel(name, headerBytes, protocol, plugin = name) {
  const encap = defineEncap({ name, headerBytes });
  return definePlugin({
    name: plugin,
    doctor: encap.doctor,
    control: encap.register,
    forward(pipeline) {
      const packets = encap.packetsIn(pipeline);
      pipeline.hooks.encap.tap({ name, stage: Stage.wrap }, (batch) => {
        for (let i = 0; packets.inUse && i < batch.size; i++) {
          const at = packets.has(i) ? pipeline.wrap(i, protocol) : NONE;
          if (at !== NONE) batch.bytes.fill(protocol, at, at + headerBytes);
        }
      });
    },
  })();
}

const WIDE = 80;
const plugins = [tunnel('wide', WIDE, 253), tunnel('slim', 4, 254)];
const configFor = (encap, vip = {}, more = {}) =>
  configWith([A], { vip: { encap, tableSize: 101, ...vip }, plugins, ...more });

/** The packet inside a frame of the wide tunnel. */
function unwrap(frame) {
  const { protocol, payload, length } = decode(frame);
  expect([protocol, payload.toString('hex', 0, WIDE), length <= 1500]).toEqual([
    253,
    'fd'.repeat(WIDE),
    true,
  ]);
  return decode(Buffer.concat([frame.subarray(0, 14), payload.subarray(WIDE)]));
}

test('each plugin gets the packets of the VIPs that name its encap, across reloads', async () => {
  const rig = await startRig(configFor('gre'));
  const seen = [];
  for (const encap of ['WIDE', 'slim', 'ipip', 'gre', 'wide']) {
    await rig.reload(configFor(encap));
    const { protocol, length } = decode(rig.send(segment(1))[0]);
    seen.push(`${protocol} ${length - 60}`);
  }
  expect(seen).toEqual(['253 80', '254 4', '4 0', '47 4', '253 80']);
});

test('the widest header fits beside IPv6 and two VLAN tags', async () => {
  const port = { interface: 'test0', vlan: [5, 6] };
  const rig = await startRig(
    configFor('wide', {}, { port, pools: { web: { backends: ['2001:db8:b::1'] } } }),
  );
  expect(decode(rig.send(segment(1))[0])).toMatchObject({
    protocol: 253,
    length: 160,
    vlans: [{ id: 5 }, { id: 6 }],
  });
});

test('a packet that would not fit is answered with the right MTU, or split', async () => {
  const rig = await startRig(configFor('wide'));
  expect(rig.send(segment(1, 'A', { length: 1400, df: true })).map(unwrap)).toMatchObject([{ length: 1400 }]);
  expect(decode(rig.send(segment(1, 'A', { length: 1401, df: true }))[0]).icmp.mtu).toBe(1400);
  const pieces = rig.send(segment(1, 'A', { length: 1500 })).map(unwrap);
  expect(pieces.map(({ length }) => length)).toEqual([1396, 124]);
});

test('fragments take the tunnel, also one that had to wait', async () => {
  const rig = await startRig(configFor('wide', { protocol: 'udp', fragments: true }));
  const [first, second, third] = fragment(udp({ from: CLIENT, to: V, length: 1500 }), 600, { id: 1 });
  const pieces = [second, first, third].flatMap((piece) => rig.send(piece)).map(unwrap);
  expect(pieces.map((piece) => piece.fragment.offset)).toEqual([0, 576, 1152]);
});

test('the packets of a health check take the tunnel', async () => {
  const { packet } = decode(segment(1, 'S'));
  const poster = definePlugin({
    name: 'poster',
    control: ({ hooks }) =>
      hooks.build.tap('poster', (build) => {
        const ring = build.allocate(OUTBOX_WORDS);
        post(ring, 1, build.backendId(parseAddress(A)), packet);
        build.set(outbox, { ring, vipIds: new Map([[1, build.vips[0].id]]) });
      }),
  });
  const pools = { web: { backends: [A], checks: [{ type: 'tcp', tunnel: true }] } };
  const rig = await startRig(configFor('wide', {}, { pools, plugins: [plugins, poster()] }));
  expect(rig.advance(10).map(unwrap)).toMatchObject([{ packet }]);
});

test('the warning of a low MTU counts the header', async () => {
  const rig = await startRig(configFor('wide', {}, { mtu: 1379 }));
  expect(rig.log).toEqual([expect.stringContaining('Raise it to 1380')]);
});

test('the doctor knows what the tunnel adds, and backend-setup says that it cannot end it', async () => {
  const { config } = resolveConfig({ file: 'config', data: configFor('wide') }, { catalogue });
  const deliveryOf = await loadDeliveries(config);
  const [vip] = config.vips;
  expect([4, 6].map((outer) => deliveryOf(vip, outer).addedBytes)).toEqual([100, 120]);
  expect(() => backendScript(vip.name, needsOf(vip, [4], deliveryOf))).toThrow(
    'how Linux ends the "wide" tunnel',
  );
});

test('an unknown name gets a suggestion, and a reload to it is refused', async () => {
  const message = 'vips.www.encap: no encap named "wdie". Did you mean "wide"?';
  await expect(createRig(configFor('wdie'))).rejects.toThrow(message);
  await expect((await startRig(configFor('wide'))).reload(configFor('wdie'))).rejects.toThrow(message);
});

test('a name that is taken, a bad name and a bad size are refused', async () => {
  for (const name of ['gue', 'wide']) {
    const started = createRig(configFor('gre', {}, { plugins: [plugins, tunnel(name, 8, 253, 'again')] }));
    await expect(started).rejects.toThrow(`plugin "again": the encap "${name}" exists already`);
  }
  expect(() => defineEncap({ name: 'My tunnel', headerBytes: 8 })).toThrow('cannot name an encap');
  expect(() => defineEncap({ name: 'mine', headerBytes: 81 })).toThrow('from 0 to 80, not 81');
});
