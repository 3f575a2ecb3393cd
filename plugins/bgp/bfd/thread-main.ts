// What the BFD thread runs.
import { type MessagePort, parentPort } from 'node:worker_threads';
import { systemClock } from '../clock.ts';
import { watchPulse } from './pulse.ts';
import type { BfdChange } from './session.ts';
import type { BfdReport, BfdRequest } from './thread.ts';
import { type BfdLink, BfdTransport } from './transport.ts';

const port = parentPort as MessagePort;
const transport = new BfdTransport(systemClock);
const links = new Map<number, BfdLink>();
const pulse = watchPulse(systemClock, (silent) => {
  transport.muted = silent;
});

function report(message: BfdReport): void {
  port.postMessage(message);
}

function open({ id, path, settings }: Extract<BfdRequest, { type: 'open' }>): void {
  const changed = (change: BfdChange): void => report({ type: 'changed', id, change });
  try {
    links.set(id, transport.open(path, settings, changed));
  } catch (error) {
    report({ type: 'broken', id, why: (error as Error).message });
  }
}

port.on('message', (request: BfdRequest) => {
  switch (request.type) {
    case 'open':
      open(request);
      break;
    case 'configure':
      links.get(request.id)?.configure(request.settings);
      break;
    case 'close':
      links.get(request.id)?.close();
      links.delete(request.id);
      break;
    case 'pulse':
      pulse.beat();
      break;
    case 'stop':
      pulse.stop();
      transport.close();
      port.close();
  }
});
