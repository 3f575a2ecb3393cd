// The lab's own program on its hosts. It gets requests from the lab over Node's IPC channel.
import type { Server } from 'node:net';
import { messageOf } from '../../core/errors.ts';
import { relay } from './relay.ts';
import { type ServeRequest, serve } from './serve.ts';
import { type SurveyRequest, survey } from './survey.ts';

export type AgentRequest =
  | ({ readonly kind: 'serve' } & ServeRequest)
  | ({ readonly kind: 'survey' } & SurveyRequest)
  | { readonly kind: 'relay'; readonly address: string; readonly port: number };

export interface AgentReply {
  readonly result?: unknown;
  readonly error?: string;
}

async function handle(request: AgentRequest, server: Server): Promise<unknown> {
  if (request.kind === 'serve') return serve(request);
  if (request.kind === 'survey') return survey(request);
  return relay(server, request.address, request.port);
}

process.on('message', (request: AgentRequest, server) => {
  handle(request, server as Server).then(
    (result) => process.send?.({ result } satisfies AgentReply),
    (error) => process.send?.({ error: messageOf(error) } satisfies AgentReply),
  );
});
