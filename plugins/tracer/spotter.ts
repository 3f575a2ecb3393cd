// The packet thread's half: finds marked packets, and notes what the taps do with them.
import { Flag, IpProtocol, type Pipeline, Stage } from 'maglev-lb';
import { recordJourneys } from '../inspect/index.ts';
import { MarkedLength, MarkField, MarkMagic } from './wire.ts';

/** A marked packet under an IPv6 header and a GRE header with every option. */
const LONGEST_MARKED = MarkedLength.ipv6 + 40 + 16;
/** Marks that a thread follows in a second, before any signature is checked. */
export const MOST_A_SECOND = 1000;

export function isTunnel(protocol: number): boolean {
  return protocol === IpProtocol.gre || protocol === IpProtocol.ipv4 || protocol === IpProtocol.ipv6;
}

function hasPorts(protocol: number): boolean {
  return protocol === IpProtocol.tcp || protocol === IpProtocol.udp || protocol === IpProtocol.sctp;
}

export function spotMarks(pipeline: Pipeline, memory: readonly Int32Array[]): void {
  const { batch, clock } = pipeline;
  const { view, network, ipLength, family, protocol, flags } = batch;
  const marked = pipeline.counter('marked', 'Packets with a trace mark');
  const skipped = pipeline.counter('skipped', 'Marked packets that were forwarded and not followed');
  const budget = { second: 0, left: MOST_A_SECOND };

  const recorder = recordJourneys(pipeline, memory, {
    mostBytes: LONGEST_MARKED,
    onEnd(isRecorded) {
      // The controller needs to be woken, and only this allocates.
      if (isRecorded) pipeline.send(0);
      else skipped.add(1);
    },
  });

  /** The mark ends the packet, and so it also ends a tunnel around it. An ICMP error may quote one too. */
  function hasMark(i: number): boolean {
    const length = ipLength[i];
    const isBare =
      length === (family[i] === 4 ? MarkedLength.ipv4 : MarkedLength.ipv6) && hasPorts(protocol[i]);
    if (!isBare && !isTunnel(protocol[i])) return false;
    const at = network[i] + length - MarkField.bytes;
    return view.getInt32(at) === MarkMagic.high && view.getInt32(at + 4) === MarkMagic.low;
  }

  function follow(i: number): void {
    // It gets a real flow's tracked backend, and neither makes nor refreshes an entry.
    batch.flag(i, Flag.stray | Flag.trial);
    if (recorder.follows(i)) return;
    marked.add(1);
    if (budget.second !== clock.seconds) budget.left = MOST_A_SECOND;
    budget.second = clock.seconds;
    if (budget.left > 0 && recorder.follow(i, flags[i])) budget.left--;
    else skipped.add(1);
  }

  // Before tunnels are opened, so that a trace shows one that is refused.
  pipeline.hooks.rx.tap({ name: 'tracer', stage: Stage.parse + 10 }, () => {
    if (batch.longest < MarkedLength.ipv4) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const isCandidate = (ipLength[i] - MarkedLength.ipv4) >>> 0 <= LONGEST_MARKED - MarkedLength.ipv4;
      if (isCandidate && hasMark(i)) follow(i);
    }
  });
}
