import { expect, test } from 'vitest';
import { resolveSource } from '../../plugins/load.ts';
import { needsOf } from './backend-needs.ts';
import { backendScript } from './backend-script.ts';
import { loadDeliveries } from './plugin-checks.ts';

async function needs(vip, outers = [4], prefixGroups = {}) {
  const pools = { web: { backends: ['198.51.100.1'] } };
  const data = { prefixGroups, pools, vips: { www: { port: 80, protocol: 'tcp', pools: ['web'], ...vip } } };
  const { config } = resolveSource({ file: 'test', data }, undefined);
  return needsOf(config.vips[0], outers, await loadDeliveries(config));
}

test("only the backend's own family gets a tunnel", async () => {
  const script = backendScript('www', await needs({ address: '203.0.113.1' }, [6]));
  expect(script.match(/^modprobe.*/gm)).toEqual(['modprobe ip6_gre']);
});

test('a name cannot leave its comment', async () => {
  const given = await needs({ address: '203.0.113.1' });
  const commands = (name) => backendScript(name, given).replace(/^#.*/gm, '');
  expect(commands('a\nreboot\r\u2028$(reboot)\\')).toBe(commands('www'));
});

test('a suffix VIP lists its addresses, or takes a prefix that has too many', async () => {
  const edge = { prefixes: ['2001:db8:1::/111', '2001:db8:2::/48'], suffixBits: 16 };
  const { prefixes, tooWide } = await needs({ prefixGroup: 'edge', suffix: '::7' }, [4], { edge });
  expect(prefixes.map(({ text }) => text)).toEqual([
    '2001:db8:1::7/128',
    '2001:db8:1::1:7/128',
    '2001:db8:2::/48',
  ]);
  expect(tooWide).toEqual([prefixes[2]]);
});

test('a VIP on every address is refused', async () => {
  const given = await needs({ address: '0.0.0.0/0' });
  expect(() => backendScript('www', given)).toThrow('could reach no other host');
});
