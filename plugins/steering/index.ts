import { defineKey, definePlugin, Flag, type Pipeline, Stage } from 'maglev-lb';
import { FIRST_WORKER, steeredThread } from './workers.ts';

/** Offered while `steering` is on: the threads from `first` up forward, and those below only steer. */
export const steeringWorkers = defineKey<{ readonly first: number }>('steering.workers');

function forward(pipeline: Pipeline): void {
  const { batch, thread, threads } = pipeline;
  const { flags } = batch;
  const steered = pipeline.counter('steered', "Packets handed to their flow's thread");
  const spilled = pipeline.counter('spilled', 'Packets handed to another thread, as that ring was full');
  const ringsFull = pipeline.dropReason('rings-full', 'The ring to every worker thread was full');
  let turn = FIRST_WORKER;

  /** Gives the packet to the next worker that has room. */
  function spill(i: number): boolean {
    batch.flag(i, Flag.stray);
    for (let tried = FIRST_WORKER; tried < threads; tried++) {
      turn = turn + 1 < threads ? turn + 1 : FIRST_WORKER;
      if (batch.handOver(i, turn)) return true;
    }
    return false;
  }

  pipeline.hooks.rx.tap({ name: 'steering', stage: Stage.steer }, () => {
    if (thread >= FIRST_WORKER) return;
    const { size } = batch;
    let direct = 0;
    // A ring gains no room during a pass.
    let allFull = false;
    for (let i = 0; i < size; i++) {
      // Another plugin wants this packet here, and would only send it back.
      if ((flags[i] & Flag.handedOver) !== 0) continue;
      if (!allFull && batch.handOver(i, steeredThread(batch, i, threads))) direct++;
      else if (!allFull && spill(i)) spilled.add(1);
      else {
        allFull = true;
        batch.drop(i, ringsFull);
      }
    }
    steered.add(direct);
  });
}

/** One thread owns the port, and spreads flows over the others through rings. */
export const steering = definePlugin({
  name: 'steering',
  control(controller) {
    controller.limitQueues(FIRST_WORKER);
    controller.provide(steeringWorkers, { first: FIRST_WORKER });
    controller.hooks.check.tap('steering', ({ cpus }, report) => {
      if ((cpus?.length ?? 1) > FIRST_WORKER) return;
      report.error(
        ['cpus'],
        'the plugin "steering" needs at least 2 CPUs: one for the port and one to forward. List more, such as [0, 1], or remove the plugin',
      );
    });
  },
  forward,
});
