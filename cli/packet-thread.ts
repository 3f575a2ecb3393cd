// The entry point of each packet thread.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { messageOf } from '../platform/errors.ts';
import { catalogue } from '../plugins/built-in.ts';
import { modules } from '../plugins/host.ts';
import { exit } from '../runtime/live/faults.ts';
import { type PacketThreadData, runPacketThread } from '../runtime/live/packet-thread.ts';

// It exits by itself, as a timer that the config left behind would keep the thread alive.
void runPacketThread(workerData as PacketThreadData, parentPort as MessagePort, { modules, catalogue }).then(
  () => exit(0),
  (error: unknown) => {
    parentPort?.postMessage({ type: 'ended', cause: messageOf(error) });
    exit(1);
  },
);
