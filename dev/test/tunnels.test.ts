import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { gre, tcp } from '../../testing/public.ts';
import { captureSent, url, writeConfig } from './lab-support.ts';
import { remote } from './support/linux-remote.ts';
import { expectUpload } from './support/transfer.ts';

const BACKENDS = ['198.51.100.1', '2001:db8:b::1'];
const ENCAPS = ['gre', 'ipip', 'gue', 'l2'];
const vipsOf = (encap) => [
  `203.0.113.${ENCAPS.indexOf(encap) + 1}`,
  `2001:db8:f::${ENCAPS.indexOf(encap) + 1}`,
];
let lab: Lab;

beforeAll(async () => {
  const vips = ENCAPS.flatMap((encap) =>
    vipsOf(encap).map((address, i) => [
      `${encap}${i}`,
      { address, port: 80, protocol: 'tcp', pools: ['web'], encap },
    ]),
  );
  const config = { port: 'lab', pools: { web: { backends: BACKENDS } }, vips: Object.fromEntries(vips) };
  lab = await startLab({ config: writeConfig('tunnels', config) });
});
afterAll(() => lab?.close());

describe.each(ENCAPS)('%s', (encap) => {
  test.each(vipsOf(encap))('carries TCP for %s to backends of both families', async (vip) => {
    const { backends, failed } = await lab.survey(vip, { count: 30 });
    expect([Object.keys(backends).sort(), failed]).toEqual([BACKENDS, 0]);
    await expectUpload(lab, vip);
  });
});

test('tshark sees each VIP in its own encapsulation, with right checksums', async () => {
  const read = await captureSent(lab, lab.balancers[0], () =>
    Promise.all(ENCAPS.map((encap) => lab.survey(vipsOf(encap)[0], { count: 30 }))),
  );
  const layers = (filter) =>
    new Set(read(filter, 'frame.protocols').map((each) => each.replace(/:(tcp|data).*/, '')));
  expect(layers('ip.dst == 203.0.113.2')).toEqual(new Set(['eth:ethertype:ip:ip', 'eth:ethertype:ipv6:ip']));
  expect(layers('ip.dst == 203.0.113.4')).toEqual(new Set(['eth:ethertype:ip']));
  expect(read('ipv6 && udp.dstport == 6080 && udp.checksum.status == "Good"', 'udp.srcport')).not.toEqual([]);
  expect(read('ip.checksum.status == "Bad" || udp.checksum.status == "Bad"', 'frame.number')).toEqual([]);
});

test("an l2 backend off the link does not serve, and the host's own tunnels are its kernel's", async () => {
  const [balancer] = lab.balancers;
  await balancer.stop();
  await balancer.host.ip(...BACKENDS.map((backend) => `route del ${backend} dev eth0`));
  await balancer.start();

  const send = remote(lab.client);
  const packets = [
    ...['192.0.2.98', '192.0.2.99', vipsOf('gre')[0]].map((to) => {
      const inner = tcp({ from: lab.clientAddress[4], to });
      return gre(inner, { from: lab.clientAddress[4], to: balancer.address[4] });
    }),
    tcp({ from: lab.clientAddress[4], to: vipsOf('l2')[0] }),
  ];
  await send(
    ({ Socket, AF_INET, SOCK_RAW, socketAddress, addressFromBytes }, list) => {
      const raw = new Socket(AF_INET, SOCK_RAW, 255);
      for (const packet of list.map((hex) => Buffer.from(hex, 'hex'))) {
        raw.send(packet, socketAddress(addressFromBytes(packet.subarray(16, 20))));
      }
    },
    packets.map((frame) => frame.toString('hex', 14)),
  );
  // Once this is answered, the balancer has seen the packets before it.
  await lab.client.exec(['curl', '-sSf', url(vipsOf('gre')[0])]);
  await balancer.waitForLog(({ msg }) => /cannot be reached: it is behind the gateway/.test(msg), 0);
  expect((await balancer.stop()).dropped).toMatchObject({ 'no-backend': 1, 'tunnel-unlisted-source': 1 });
});
