import { addressWords, definePlugin, NONE, parseAddress } from 'maglev-lb';
import { createRig } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { A, configWith, range, segment, startRig } from '../../dev/test/support/scenario.ts';
import { MAX_LABEL_SETS } from './labelled-counters.ts';

const vip = { tableSize: 101 };
const configFor = (halves, more = {}) =>
  configWith([A], { vip, ...more, plugins: [definePlugin({ name: 'mine', ...halves })()] });

describe('a counter with labels', () => {
  test('has a reading for each set of values, also for one that a later generation brings', async () => {
    let read;
    const config = configFor(
      {
        control(controller) {
          read = () => controller.counters().filter(({ plugin }) => plugin === 'mine');
        },
        forward({ hooks, labelledCounter, thread }) {
          const seen = labelledCounter('seen', ['era', 'kind'], 'Packets');
          // The threads give one set different places.
          if (thread === 1) seen.with({ era: 'none', kind: 'tcp' });
          let current;
          hooks.generation.tap('mine', ({ number }) => {
            current = seen.with({ kind: 'tcp', era: number === 2 ? 'second' : 'other' });
          });
          hooks.rx.tap('mine', (batch) => current.add(batch.size));
        },
      },
      { cpus: [0, 1] },
    );
    const rig = await startRig(config);
    for (const thread of [0, 1, 1]) {
      rig.send([segment(1), segment(2)], thread);
      await rig.reload(config);
    }
    const common = { plugin: 'mine', name: 'seen', help: 'Packets', kind: 'counter' };
    expect(read()).toEqual([
      { ...common, labels: { era: 'other', kind: 'tcp' }, values: [2, 2] },
      { ...common, labels: { era: 'second', kind: 'tcp' }, values: [0, 2] },
      { ...common, labels: { era: 'none', kind: 'tcp' }, values: [0, 0] },
    ]);
    expect(rig.counters()).toMatchObject({ 'mine.seen': 6, 'mine.seen{era="other",kind="tcp"}': 4 });
  });

  test('loses no count past the limit, and warns once', async () => {
    const forward = ({ labelledCounter }) => {
      const seen = labelledCounter('seen', ['n']);
      for (const n of [...range(MAX_LABEL_SETS + 3), 0]) seen.with({ n: `${n}` }).add(1);
    };
    const rig = await startRig(configFor({ forward }));
    const counters = rig.counters();
    expect(['', '{n="0"}', '{n="(other)"}'].map((set) => counters[`mine.seen${set}`])).toEqual([
      MAX_LABEL_SETS + 4,
      2,
      3,
    ]);
    expect(rig.log).toEqual([expect.stringContaining('all 4096 sets of labels are in use')]);
  });

  test.each([
    [(p) => p.labelledCounter('a', []), 'needs a list of 1 to 8 label names'],
    [(p) => p.labelledCounter('a', ['No-Way']), '"No-Way" cannot name a label'],
    [(p) => p.labelledCounter('a', ['thread']), 'has the label "thread" already'],
    [(p) => p.labelledCounter('a', ['x']).with({ y: '' }), 'the label "x" of the counter "a" needs text'],
    [(p) => [p.labelledCounter('a', ['x']), p.counter('a')], 'two counters named "a"'],
    [(p) => range(65).map((n) => p.labelledCounter(`a${n}`, ['x'])), 'room for 64 counters with labels'],
  ])('is refused with a reason: %#', async (declare, message) => {
    await expect(createRig(configFor({ forward: (pipeline) => void declare(pipeline) }))).rejects.toThrow(
      message,
    );
  });
});

test.each([A, '2001:db8:b::ff01'])(
  'a packet thread can read the address %s of a backend',
  async (backend) => {
    const words = new Int32Array(5);
    let families;
    const mine = definePlugin({
      name: 'mine',
      forward: (pipeline) =>
        pipeline.hooks.encap.tap('mine', (batch) => {
          families = [batch.backend[0], NONE, 99_999].map((id) =>
            pipeline.generation.backendAddress(id, words, 1),
          );
        }),
    });
    (await startRig(configWith([backend], { vip, plugins: [mine()] }))).send(segment(1));
    const address = parseAddress(backend);
    expect(families).toEqual([address.family, NONE, NONE]);
    expect([...words]).toEqual([0, ...addressWords(address), 0, 0, 0].slice(0, 5));
  },
);
