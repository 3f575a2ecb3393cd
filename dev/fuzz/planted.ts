// Bugs for the fuzzer's own test to find. Each hides in a plugin, behind a GRE checksum and a number that no seed has.
import { definePlugin, IpProtocol, type Pipeline, Stage } from '../../runtime/api.ts';
import { packetTarget } from './packet-target.ts';
import type { Target } from './target.ts';

type Bug = (pipeline: Pipeline, i: number) => void;

const BUGS: Readonly<Record<string, Bug>> = {
  'reads past the frame': ({ batch }, i) => void batch.bytes[batch.offset[i] + batch.length[i]],
  'writes before its buffer': ({ batch }, i) =>
    batch.view.setUint16(batch.offset[i] - batch.headroom(i) - 1, 0),
  'sends stale bytes': ({ batch }) => batch.send(batch.emit(60)),
  'keeps the packet': ({ batch }, i) => void batch.hold(i),
  throws: ({ batch }) => batch.resume(-1),
  hangs() {
    for (;;);
  },
};

const MAGIC_PORT = 0xbeef;
const GRE_CHECKSUM = 0x80;

function forward(pipeline: Pipeline): void {
  const { batch, hooks } = pipeline;
  const wasSummed = pipeline.column();
  hooks.rx.tap({ name: 'note', stage: Stage.decap - 1 }, () => {
    for (let i = 0; i < batch.size; i++) {
      const isWholeGre =
        batch.protocol[i] === IpProtocol.gre && batch.transport[i] < batch.network[i] + batch.ipLength[i];
      wasSummed[i] = isWholeGre ? batch.bytes[batch.transport[i]] & GRE_CHECKSUM : 0;
    }
  });
  hooks.rx.tap({ name: 'bug', stage: Stage.decap + 1 }, () => {
    for (let i = 0; i < batch.size; i++)
      if (wasSummed[i] && batch.sourcePort[i] === MAGIC_PORT)
        BUGS[process.env.PLANTED_BUG ?? ''](pipeline, i);
  });
}

export const target: Target = await packetTarget([
  { threads: 'one', plugins: [definePlugin({ name: 'planted', forward })()] },
]);
