// A whole feature in one folder: a VIP with `closed: true` takes no new TCP connection, and keeps its open ones.
//
//   plugins: [{ use: closed }]              in a YAML config
//   maglev run --plugin ./closed/index.ts
import { configArgument, defineKey, definePlugin, jsonFlag, shardFlag, TcpFlag } from 'maglev-lb';
import { isClosed } from './key.ts';
import { readingsOf } from './readings.ts';

/** By VIP id: 1 if it is closed. */
const closedVips = defineKey<Int32Array>('closed.vips');

export default definePlugin({
  name: 'closed',
  keys: [isClosed],
  commands: [
    {
      name: 'closed',
      summary: 'list the VIPs that take no new connection',
      arguments: [configArgument],
      flags: [shardFlag, jsonFlag],
      load: () => import('./list.ts'),
    },
  ],

  control(controller) {
    controller.hooks.build.tap('closed', (build) => {
      const marks = build.allocate(build.vipLimit);
      for (const { id, config } of build.vips) marks[id] = Number(isClosed.of(config));
      build.set(closedVips, marks);
    });
    controller.addReadings(readingsOf(controller));
  },

  forward(pipeline) {
    const refused = pipeline.dropReason('vip-closed', 'A new connection to a VIP that is closed');
    let marks: Int32Array;
    pipeline.hooks.generation.tap('closed', (generation) => {
      marks = generation.get(closedVips) as Int32Array;
    });
    pipeline.hooks.classify.tap('closed', (batch) => {
      for (let i = 0; i < batch.size; i++) {
        const opens = (batch.tcpFlags[i] & (TcpFlag.syn | TcpFlag.ack)) === TcpFlag.syn;
        if (opens && marks[batch.vip[i]] === 1) batch.drop(i, refused);
      }
    });
  },
});
