// Deals with packets that would pass the MTU once in their tunnel.
import { Flag, NONE, type Pipeline, Stage } from 'maglev-lb';
import { mayBeSplit } from './message.ts';
import { createSplit } from './split.ts';
import type { TooBig } from './too-big.ts';

/** More than any tunnel adds, since its headers must fit in a buffer's headroom. */
const WIDEST_TUNNEL = 256;

export function fitPackets(pipeline: Pipeline, answer: TooBig): void {
  const { batch } = pipeline;
  const { ipLength, family, flags, backend } = batch;
  const tooBig = pipeline.dropReason('too-big');
  const split = createSplit(pipeline);

  function fit(i: number, mtu: number): void {
    // A split would give a damaged header a right checksum. IPv6's extension headers are for the backend.
    if (family[i] === 4 && !pipeline.verify(i)) return;
    if (mayBeSplit(batch, i)) {
      split(i, mtu);
    } else {
      answer(i, ipLength[i], mtu);
      batch.drop(i, tooBig);
    }
  }

  pipeline.hooks.encap.tap({ name: 'icmp-fit', stage: Stage.fit }, () => {
    const safe = pipeline.generation.leastMtu - WIDEST_TUNNEL;
    if (batch.longest <= safe) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (ipLength[i] <= safe) continue;
      const mtu = pipeline.innerMtu(i);
      if (ipLength[i] > mtu && backend[i] !== NONE && (flags[i] & Flag.framed) === 0) fit(i, mtu);
    }
  });
}
