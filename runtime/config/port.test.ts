import { expect, test } from 'vitest';
import { readPort } from './port.ts';

function read(port) {
  const errors = [];
  const error = (path, message) => errors.push(`${path.join('.')}: ${message}`);
  return { port: readPort(port, ['port'], { error, warn: error }), errors };
}

test("DPDK's settings are kept, and those left out stay out", () => {
  const tuning = { deviceArgs: 'a=1,b=[0-3]', rxRing: 4096, txRing: 512 };
  expect(read({ pci: '3b:00.0', tap: false, ealArgs: ['-n', 4], ...tuning })).toStrictEqual({
    port: { kind: 'pci', pci: '0000:3b:00.0', ealArgs: ['-n', '4'], ...tuning },
    errors: [],
  });
  expect(read({ interface: 'eth0' }).port).toStrictEqual({ kind: 'interface', interface: 'eth0' });
});

test.each([
  [{ pci: '3b:00.0', ealArgs: ['--allow=3b:00.1'] }, /ealArgs.*chooses devices/],
  [{ pci: '3b:00.0', ealArgs: '--iova-mode pa' }, /ealArgs.*holds several arguments/],
  [{ pci: '3b:00.0', deviceArgs: 'a=1 b=2' }, /deviceArgs.*key=1,other=2/],
  [{ pci: '3b:00.0', rxRing: 8 }, /rxRing.*from 64 to 32768/],
  [{ vdev: 'net_null0', deviceArgs: 'size=64' }, /deviceArgs.*after its name/],
  [{ interface: 'eth0', rxRing: 512 }, /rxRing/],
])('%j is refused', (port, message) => {
  expect(read(port).errors).toEqual([expect.stringMatching(message)]);
});
