// These NICs cannot be tried, so the tests hold the port to what their drivers' source says.
import { expect, test } from 'vitest';
import { expectedRefusal, socketSettingsFor } from './xdp-drivers.ts';

const link = { name: 'eth0', driver: 'ena', mtu: 1500, queues: 4, mostQueues: 8, linux: '6.12.3-amd64' };

test.each(['ixgbe', 'igb', 'igc'])(
  '%s has room for a full frame after it rounds the chunk down',
  (driver) => {
    for (const mtu of [1500, 1770, 3000]) {
      const { chunkBytes } = socketSettingsFor({ ...link, driver, mtu });
      expect(((chunkBytes - 256) >> 10) << 10).toBeGreaterThanOrEqual(mtu + 22);
    }
  },
);

test('ena must keep half of its queues for XDP', () => {
  expect(expectedRefusal(link)).toBeUndefined();
  expect(expectedRefusal({ ...link, queues: 8 })).toMatchObject({ commands: ['ethtool -L eth0 combined 4'] });
  expect(expectedRefusal({ ...link, queues: 1, mostQueues: 1 })).toMatchObject({ commands: [] });
});

test('jumbo frames and vmxnet3 need Linux 6.6', () => {
  for (const more of [{ mtu: 9000 }, { driver: 'vmxnet3' }]) {
    expect(expectedRefusal({ ...link, ...more })).toBeUndefined();
    expect(expectedRefusal({ ...link, ...more, linux: '6.1.0-18-amd64' })).toBeDefined();
  }
});
