import { join } from 'node:path';
import { expect, test } from 'vitest';
import { recordsIn } from '../../dev/test/support/command.ts';
import { A, configWith } from '../../dev/test/support/scenario.ts';
import { readCapture } from '../../platform/capture/index.ts';
import { prepareOffline, resolveSource } from '../../plugins/load.ts';
import { decode } from '../../testing/public.ts';
import { publicCaptures, publicCapturesFolder } from '../../testing/public-captures.ts';
import { totalsOf } from '../control/threads.ts';
import { Replay } from './replay.ts';

const everything = { port: 'all', protocol: ['tcp', 'udp', 'sctp'], pools: ['web'], fragments: true };
const vips = { www: { ...everything, address: '0.0.0.0/0' }, www6: { ...everything, address: '::/0' } };
const data = configWith([A, '2001:db8:b::1'], { vips, mtu: 9000 });

test.skipIf(publicCaptures.length === 0)(
  'each packet of the public captures is forwarded intact, or dropped by name',
  async () => {
    let tunnelled = 0;
    for (const name of publicCaptures) {
      const path = join(publicCapturesFolder, name);
      const input = (await recordsIn(path)).map(({ frame }) => frame);
      const output = [];
      const control = prepareOffline(() => resolveSource({ file: 'config', data }, undefined));
      const replay = new Replay(control);
      await replay.start();
      await replay.run(
        await readCapture(path),
        { write: (frame) => output.push(decode(Buffer.from(frame))) },
        () => {},
      );

      const { counters, dropped } = totalsOf(control.threads.counters());
      expect([name, counters.received, counters.sent]).toEqual([name, input.length, output.length]);
      expect(Object.values(dropped).reduce((a, b) => a + b, counters.sent)).toBe(
        counters.received + counters.emitted,
      );
      expect(dropped).not.toHaveProperty('plugin-error');
      for (const { inner } of output.filter(({ tunnel }) => tunnel)) {
        expect(
          input.some((frame) => frame.includes(inner.packet)),
          name,
        ).toBe(true);
        tunnelled++;
      }
    }
    expect(tunnelled).toBeGreaterThan(300);
  },
);
