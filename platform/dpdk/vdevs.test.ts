import { expect, test } from 'vitest';
import { fitVdev, spellBond } from './vdevs.ts';

test('net_tap is refused a jumbo MTU', () => {
  expect(fitVdev('net_tap0,iface=wire', 1500, 2048)).toBe('net_tap0,iface=wire');
  expect(() => fitVdev('net_tap0', 9000, 9088)).toThrow(/cannot take an MTU of 9000. Lower mtu to 1500/);
});

test('a memif client asks for slots that hold a whole frame', () => {
  expect(fitVdev('net_memif0,id=1', 9000, 9088)).toBe('net_memif0,id=1,bsize=9088');
  for (const vdev of ['net_memif0,role=server', 'net_memif0,bsize=16384', 'net_null0']) {
    expect(fitVdev(vdev, 9000, 9088)).toBe(vdev);
  }
  expect(fitVdev('net_memif0', 1500, 2048)).toBe('net_memif0');
});

test("a bond's members are spelt as the version of DPDK wants", () => {
  const bond = 'net_bonding0,mode=1,slave=a,member=b';
  expect(spellBond(bond, 2211)).toBe('net_bonding0,mode=1,slave=a,slave=b');
  expect(spellBond(bond, 2311)).toBe('net_bonding0,mode=1,member=a,member=b');
  expect(spellBond('net_memif0,slave=a', 2511)).toBe('net_memif0,slave=a');
});
