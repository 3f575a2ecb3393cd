import { createRig, decode, tcp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';

const WWW = { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] };
const config = (check, vip = {}, backends = ['127.0.9.1']) => ({
  pools: { web: { backends, checks: [check] } },
  vips: { www: { ...WWW, ...vip } },
});

test('with no network, every backend is healthy', async () => {
  const rig = await createRig(config({ type: 'tcp', tunnel: true }));
  expect(decode(rig.send(tcp({ from: '192.0.2.1', to: WWW.address }))[0]).destination).toBe('127.0.9.1');
  rig.stop();
});

test.each([
  [{ type: 'htp' }, 'type: must be "tcp", "http", "https", "udp" or "dns", not "htp"'],
  [{ port: 80 }, 'type: is missing'],
  [{ type: 'tcp' }, 'port: is missing'],
  [{ type: 'tcp', port: 80, path: '/' }, 'path: unknown key'],
  [{ type: 'http', intervall: '1s' }, 'intervall: unknown key "intervall". Did you mean "interval"?'],
  [{ type: 'http', interval: 5 }, 'interval: 5 has no unit'],
  [{ type: 'http', timeout: '0s' }, 'timeout: is too short'],
  [{ type: 'http', jitter: '3s' }, 'jitter: is longer than the interval'],
  [{ type: 'http', rise: 0 }, 'rise: must be a whole number from 1'],
  [{ type: 'http', path: '/a\r\nX: y' }, 'path: must start with "/"'],
  [{ type: 'http', host: 'a\r\nX: y' }, 'host: must be a host name'],
  [{ type: 'http', headers: { a: 'b\nc' } }, 'headers.a: must be ASCII text on one line'],
  [{ type: 'http', headers: { Host: 'b' } }, 'headers: a name holds only'],
  [{ type: 'http', status: '300-200' }, 'status: must be a status'],
  [{ type: 'http', status: 'ok' }, 'status: must be a status'],
  [{ type: 'http', method: 'HEAD', expect: 'ok' }, 'expect: a reply to HEAD has no body'],
  [{ type: 'https', ca: 'ca.pem' }, 'ca: must be the text of a certificate'],
  [{ type: 'udp', port: 7 }, 'send: is missing'],
  [{ type: 'udp', port: 7, send: { hex: 'abc' } }, 'send.hex: must be pairs'],
  [{ type: 'udp', port: 7, send: 'x'.repeat(1201) }, 'send: is longer than 1200 bytes'],
  [{ type: 'dns', name: 'a..b' }, 'name: must be a name'],
  [{ type: 'dns', name: 'a', record: 'MX', expect: '192.0.2.1' }, 'expect: no answer of this record type'],
])('refuses check %#', async (check, message) => {
  await expect(createRig(config(check))).rejects.toThrow(`pools.web.checks[0].${message}`);
});

test.each([
  [{ address: '203.0.113.0/24' }, 'needs a VIP with one address'],
  [{ port: 'all' }, 'Give the check a port'],
  [{ encap: 'l2' }, 'has no tunnel'],
])('refuses a check through the tunnel of a VIP with %j', async (vip, message) => {
  await expect(createRig(config({ type: 'tcp', tunnel: true }, vip))).rejects.toThrow(message);
});

test('refuses too many checks', async () => {
  const backends = Array.from({ length: 1000 }, (_, i) => `127.9.${i >> 8}.${i & 255}`);
  const vips = Array.from({ length: 201 }, (_, i) => [`v${i}`, { ...WWW, address: `203.0.113.${i}` }]);
  const { pools } = config({ type: 'tcp', tunnel: true }, {}, backends);
  await expect(createRig({ pools, vips: Object.fromEntries(vips) })).rejects.toThrow('limit of 200,000');
});

test('checks need the plugin', async () => {
  await expect(createRig({ ...config({ type: 'http' }), disable: ['health'] })).rejects.toThrow('"health"');
});
