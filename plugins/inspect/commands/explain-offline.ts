// Explains a packet by watching it go through a pipeline in memory.
import { definePlugin, Moment, type Plugin } from 'maglev-lb';
import { type Explanation, explanationOf, hashOf } from '../explanation.ts';
import type { FiveTuple } from '../flow.ts';
import { PacketFollower } from '../follower.ts';
import { GenerationNames } from '../journey.ts';
import { RecordWord } from '../record.ts';

export interface Explainer {
  /** Add it to a config's plugins, and have that config receive one packet of the flow. */
  readonly plugin: Plugin;
  explain(flow: FiveTuple): Explanation;
}

const NAME = 'maglev-explain';

/** Every packet thread takes its turn on the calling thread, so the two halves can share variables. */
export function createExplainer(): Explainer {
  let names: GenerationNames;
  let last: { record: Int32Array; thread: number };
  const plugin = definePlugin({
    name: NAME,
    control(controller) {
      names = new GenerationNames(controller, NAME);
    },
    forward(pipeline) {
      const follower = new PacketFollower(pipeline, { capacity: 1, mostBytes: 0, onEnd() {} });
      pipeline.observer((tap, first, end) => {
        if (tap === Moment.arrival && end > first && follower.isIdle) {
          const at = follower.follow(first, 0, 0, 0);
          last = { record: follower.words.subarray(at, at + RecordWord.bytes), thread: pipeline.thread };
        }
        follower.observe(tap, first, end);
      })(true);
    },
  })();

  function explain(flow: FiveTuple): Explanation {
    const journey = names.journey(last.record, last.thread);
    const vip = names.vip(last.record[RecordWord.vip]);
    const config = names.build?.config;
    const hashes = vip && config?.plugins.some(({ definition }) => definition.name === 'maglev');
    return explanationOf(flow, vip?.config, {
      ...journey,
      hash: hashes && config ? hashOf(flow, vip, config.hashSeed) : undefined,
      notes: ['This is a new flow with every backend healthy. Add --live to ask a running balancer'],
    });
  }
  return { plugin, explain };
}
