import { createRig, tcp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { definePlugin, Moment, Verdict } from '../../runtime/api.ts';

const packet = (port) => tcp({ from: '192.0.2.1', to: '203.0.113.10', port });

async function observed(forward) {
  let controller;
  const control = (given) => {
    controller = given;
  };
  const rig = await createRig({
    pools: { web: { backends: ['198.51.100.1'] } },
    vips: { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] } },
    plugins: [definePlugin({ name: 'watch', control, forward })()],
  });
  return { rig, controller };
}

test('an observer sees which tap removed a packet, and nothing while it is off', async () => {
  const seen = [];
  let turn;
  const { rig, controller } = await observed(({ batch, observer }) => {
    turn = observer((tap, first, end) => {
      for (let i = first; i < end; i++)
        if (tap < 0 || batch.verdict[i] !== Verdict.live) seen.push([tap, batch.verdict[i]]);
    });
  });
  rig.send(packet(80));
  expect(seen).toEqual([]);
  turn(true);
  rig.send([packet(81), packet(80)]);
  expect(seen.map(([tap]) => controller.tapOf(0, tap)?.name ?? tap)).toEqual([
    Moment.arrival,
    Moment.arrival,
    'admit',
    Moment.departure,
  ]);
  expect(controller.dropReasonOf(0, seen[2][1]).name).toBe('no-service');
});

test('an observer that throws is turned off, and costs no packet', async () => {
  const { rig } = await observed(({ observer }) =>
    observer(() => {
      throw new Error('oops');
    })(true),
  );
  expect(rig.send([packet(80), packet(80)])).toHaveLength(2);
  expect(rig.log).toEqual(['plugin "watch" threw in its observer: oops']);
});
