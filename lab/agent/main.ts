// The lab's own program on its hosts. It gets requests from the lab over Node's IPC channel, one at a time.
import type { Server } from 'node:net';
import { messageOf } from '../../platform/errors.ts';
import { enterNetwork } from '../setns.ts';
import { callRoll, changeCrowd, type FlowSetup } from './crowd.ts';
import { relay } from './relay.ts';
import type * as backend from './serve.ts';
import { type SurveyRequest, survey } from './survey.ts';

export type AgentRequest =
  | ({ readonly kind: 'serve'; readonly namespaceFile: string } & backend.ServeRequest)
  | { readonly kind: 'stop'; readonly namespaceFile: string }
  | ({ readonly kind: 'survey' } & SurveyRequest)
  | { readonly kind: 'crowd'; readonly open: readonly FlowSetup[]; readonly close: readonly number[] }
  | { readonly kind: 'roll' }
  | { readonly kind: 'relay'; readonly address: string; readonly port: number };

export interface AgentReply {
  readonly result?: unknown;
  readonly error?: string;
}

/**
 * A process for each backend would be slow to start, so one serves many. Each gets its own copy of the
 * bundled serve.ts, since the code under it keeps sockets that belong to one host.
 */
function enterBackend(namespaceFile: string): Promise<typeof backend> {
  enterNetwork(namespaceFile);
  return import(new URL(`lab-backend.js?${namespaceFile}`, import.meta.url).href);
}

async function handle(request: AgentRequest, server: Server): Promise<unknown> {
  switch (request.kind) {
    case 'serve':
      return (await enterBackend(request.namespaceFile)).serve(request);
    case 'stop':
      return (await enterBackend(request.namespaceFile)).stop();
    case 'survey':
      return survey(request);
    case 'crowd':
      return changeCrowd(request.open, request.close);
    case 'roll':
      return callRoll();
    case 'relay':
      return relay(server, request.address, request.port);
  }
}

process.on('message', (request: AgentRequest, server) => {
  handle(request, server as Server).then(
    (result) => process.send?.({ result } satisfies AgentReply),
    (error) => process.send?.({ error: messageOf(error) } satisfies AgentReply),
  );
});
