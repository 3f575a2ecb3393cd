import { expect, test } from 'vitest';
import { checkPushed, fleetPartOf, withFleetPart } from './fleet.ts';

const plugins = [{ use: 'admin', options: { token: 'secret' } }];
const local = {
  port: { interface: 'eth0' },
  hashSeed: 7,
  plugins,
  pools: { old: {} },
  vips: { old: {} },
  shards: { canary: { vips: ['old'], cpus: [3] }, gone: { vips: [] } },
};

test("the fleet's part of a config holds no plugin, port or CPU", () => {
  expect(fleetPartOf(local)).toEqual({
    hashSeed: 7,
    pools: local.pools,
    vips: local.vips,
    shards: { canary: { vips: ['old'] }, gone: { vips: [] } },
  });
});

test("a push replaces all of the fleet's part, and a machine keeps all of its own", () => {
  const pushed = {
    pools: {},
    vips: { www: {} },
    shards: { ' canary': { vips: ['www'] }, more: { vips: [] } },
  };
  expect(withFleetPart(local, pushed)).toEqual({
    ...pushed,
    port: local.port,
    plugins,
    shards: { ' canary': { vips: ['www'], cpus: [3] }, more: { vips: [] } },
  });
});

test("a push may repeat the machine's part, and is refused by key path if it differs", () => {
  expect(() => checkPushed(local, structuredClone(local), 'push')).not.toThrow();
  const check = (pushed) => () => checkPushed(local, pushed, 'push');
  expect(check({ port: { vdev: 'net_pcap0,tx_pcap=out' } })).toThrow('push: port: a pushed config cannot');
  expect(check({ plugins: [{ use: 'admin', options: { tokenFile: 'x' } }] })).toThrow('push: plugins: ');
  expect(check({ shards: { canary: { disable: ['admin'] } } })).toThrow('push: shards.canary.disable: ');
  expect(check({ vipz: {} })).toThrow('Did you mean "vips"?');
  expect(check([])).toThrow('must be an object');
});
