import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PcapWriter } from '../platform/capture/index.ts';
import { fragment, gre, gue, icmp, ipip, sctp, tcp, udp } from '../platform/packets.ts';
import { scratchFolder } from './scratch.ts';
import { tsharkFaults, tsharkFields } from './tshark.ts';

const path = join(scratchFolder(), 'built.pcap');
const v4 = { from: '198.51.100.7', to: '203.0.113.10' };
const v6 = { from: '2001:db8:c::7', to: '2001:db8:f::10' };

function save(frames) {
  const writer = new PcapWriter(path);
  for (const frame of frames) writer.write(frame);
  writer.close();
  return path;
}

function everyKind(ends) {
  const extras =
    ends === v4 ? { ipOptions: [0x94, 4, 0, 0, 1] } : { extensions: ['hop-by-hop', 'destination'] };
  const syn = tcp(ends);
  return [
    tcp({ ...ends, flags: 'PA', payload: 33, port: 9999, vlans: [{ type: '802.1ad', id: 5 }, 7] }),
    tcp({ ...ends, ...extras, padTo: 60 }),
    udp({ ...ends, ...extras, length: 1477 }),
    sctp(ends),
    icmp({ ...ends, payload: 7 }),
    ...['too-big', 'unreachable', 'time-exceeded'].map((type) => icmp({ ...ends, type, quote: syn })),
    ...fragment(udp({ ...ends, ...extras, payload: 3001 }), 1280),
    ...[v4, v6].flatMap((outer) => [gre(syn, outer), ipip(syn, outer), gue(syn, outer)]),
    gre(syn, { ...v4, checksum: true, key: 5, sequence: 6 }),
  ];
}

test('tshark finds no fault in any kind of packet', () => {
  expect(tsharkFaults(save([...everyKind(v4), ...everyKind(v6)]))).toEqual([]);
});

test('tshark would find a bad checksum', () => {
  const frames = [tcp(v4), udp({ ...v6, payload: 1 }), sctp(v4), icmp(v4), icmp(v6)];
  for (const frame of frames) frame[frame.length - 3] ^= 1;
  expect(tsharkFaults(save(frames))).toHaveLength(frames.length);
});

test('tshark reads the fields that were asked for', () => {
  const cases = [
    [
      tcp({ ...v4, flags: 'FA', sourcePort: 7 }),
      { 'tcp.flags': '0x0011', 'tcp.srcport': '7', 'ip.src': v4.from },
    ],
    [
      udp({ ...v4, trafficClass: 0xb9, ttl: 3, id: 258 }),
      { 'ip.dsfield': '0xb9', 'ip.ttl': '3', 'ip.id': '0x0102' },
    ],
    [udp({ ...v4, df: true, vlans: [4000] }), { 'ip.flags': '0x02', 'vlan.id': '4000' }],
    [
      udp({ ...v6, trafficClass: 0xb9, flowLabel: 0xabcde }),
      { 'ipv6.tclass': '0x000000b9', 'ipv6.flow': '0x0abcde' },
    ],
    [udp({ ...v6, extensions: ['authentication'], port: 9 }), { 'udp.dstport': '9', 'ipv6.dst': v6.to }],
    [icmp({ ...v4, type: 'too-big', mtu: 1476, quote: tcp(v4) }), { 'icmp.mtu': '1476' }],
    [icmp({ ...v6, type: 'too-big', mtu: 1456, quote: tcp(v6) }), { 'icmpv6.mtu': '1456' }],
    [gre(tcp(v6), { ...v4, recursion: 2 }), { 'gre.flags.recursion_control': '2', 'gre.proto': '0x86dd' }],
    ...[v4, v6].flatMap((ends) => {
      const [first, last] = fragment(udp({ ...ends, payload: 2000 }), 1280);
      return [
        [first, { 'udp.length': '' }],
        [last, { 'udp.length': '2008', 'udp.checksum.status': '1' }],
      ];
    }),
  ];
  const names = [...new Set(cases.flatMap(([, fields]) => Object.keys(fields)))];
  const rows = tsharkFields(save(cases.map(([frame]) => frame)), names);
  const read = rows.map((row) => Object.fromEntries(names.map((name, i) => [name, row[i]])));
  expect(read).toMatchObject(cases.map(([, fields]) => fields));
});
