// The entry point of each packet thread.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { type PacketThreadData, runPacketThread } from '../core/run/packet-thread.ts';
import { catalogue } from '../plugins/catalogue.ts';
import { modules } from './host.ts';

await runPacketThread(workerData as PacketThreadData, parentPort as MessagePort, { modules, catalogue });
// A timer that the config left behind must not keep the thread alive.
process.exit(0);
