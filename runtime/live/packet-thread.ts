// The body of a packet thread.
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { Forwarder } from '../../core/forward/forwarder.ts';
import type { FromThread, PluginSetup, ToThread } from '../../core/forward/messages.ts';
import { Status, type ThreadMemory } from '../../core/forward/thread-memory.ts';
import { pluginAuthor } from '../../core/user-code.ts';
import type { DpdkAddon, Queue } from '../../platform/dpdk/addon.ts';
import { loadAddon } from '../../platform/linux/compile.ts';
import { system } from '../../platform/linux/system.ts';
import { evaluateConfig, type HostModules } from '../config/evaluate.ts';
import { type Catalogue, findPluginDefinitions } from '../config/layers.ts';
import { catalogueWith, evaluateModules, type ModuleCode } from '../config/plugin-module.ts';
import { ThreadFaults } from './thread-faults.ts';

export interface PacketThreadData {
  readonly thread: number;
  readonly threads: number;
  readonly cpu: number;
  readonly addonPath: string;
  readonly hasKernel: boolean;
  readonly kernelRate: number | undefined;
  readonly tags: Uint8Array;
  readonly memory: ThreadMemory;
  readonly plugins: readonly PluginSetup[];
  /** Where the plugins' code is: a config's bundle, if it has one, and the modules of `--plugin`. */
  readonly script: {
    readonly bundle: string | undefined;
    readonly path: string;
    readonly modules?: readonly ModuleCode[];
  };
  readonly shard: string | undefined;
  readonly profile?: Float64Array;
}

/** Returns false once the controller has said to stop. */
function readMail(controller: MessagePort, forwarder: Forwarder): boolean {
  for (let mail = receiveMessageOnPort(controller); mail; mail = receiveMessageOnPort(controller)) {
    const message = mail.message as ToThread;
    forwarder.receive(message);
    if (message.type === 'stop') return false;
  }
  return true;
}

/** Forwards until there is mail. Switching generations happens outside, so it never deoptimises this loop. */
function forward(queue: Queue, forwarder: Forwarder, status: Int32Array, mail: number): void {
  while (status[Status.mail] === mail) {
    queue.exchange();
    forwarder.process();
  }
}

export async function runPacketThread(
  data: PacketThreadData,
  controller: MessagePort,
  host: { readonly modules: HostModules; readonly catalogue: Catalogue },
): Promise<void> {
  const { script, thread, memory } = data;
  const post = (message: FromThread): void => controller.postMessage(message);
  const faults = new ThreadFaults(post, thread);
  const config =
    script.bundle === undefined ? undefined : await evaluateConfig(script.bundle, script.path, host.modules);
  const catalogue = catalogueWith(host.catalogue, await evaluateModules(script.modules ?? [], host.modules));
  const { standard, optional } = catalogue;
  const definitions = new Map([
    ...[...standard, ...optional].map(({ definition }) => [definition.name, definition] as const),
    ...findPluginDefinitions(config, catalogue, data.shard),
  ]);

  system().setAffinity([data.cpu]);
  const dpdk = loadAddon<DpdkAddon>(data.addonPath);
  const pool = { ...dpdk.mapPool(), allocate: (): number => queue.allocate() };
  const forwarder = new Forwarder({
    ...data,
    pool,
    definitions,
    testsItself: true,
    post,
  });
  const queue = dpdk.attach(thread, forwarder.batch);

  // The loop must not run inside a promise's job, where the jobs of a tap's own promises could not.
  await new Promise((resolve, reject) => {
    setImmediate(() => {
      try {
        resolve(serve(queue, forwarder, controller, memory, faults));
      } catch (error) {
        reject(error);
      }
    });
  });
}

/** From here the thread does not return to its event loop until it stops. */
function serve(
  queue: Queue,
  forwarder: Forwarder,
  controller: MessagePort,
  memory: ThreadMemory,
  faults: ThreadFaults,
): void {
  faults.watchPromises(
    () => (forwarder.runningPlugin === undefined ? undefined : pluginAuthor(forwarder.runningPlugin)),
    () => Atomics.add(memory.status, Status.mail, 1),
  );
  for (;;) {
    const mail = Atomics.load(memory.status, Status.mail);
    faults.settle();
    if (!readMail(controller, forwarder)) break;
    if (forwarder.generation.number === 0) Atomics.wait(memory.status, Status.mail, mail);
    else forward(queue, forwarder, memory.status, mail);
  }
  queue.finish();
  forwarder.count();
}
