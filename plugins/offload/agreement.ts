// Finds out whether a switch would send every tracked flow of a VIP where it goes now.
import { setImmediate } from 'node:timers/promises';
import { IpProtocol } from 'maglev-lb';
import type { FlowTables, TrackedFlow } from '../conntrack/index.ts';
import type { Program } from './driver.ts';
import { backendFor } from './mapping.ts';
import type { Service } from './services.ts';

function disagrees({ protocols, ports, mapping }: Program, flow: TrackedFlow | undefined): boolean {
  // A closing flow counts, since the server may still be sending.
  if (!flow?.backend || flow.state === 'reset') return false;
  if (!protocols.some((name) => IpProtocol[name] === flow.protocol)) return false;
  if (!ports.some(({ port, mask }) => (flow.destinationPort & mask) === port)) return false;
  return backendFor(mapping, flow)?.text !== flow.backend.text;
}

/**
 * Marks the services whose flows all agree. New flows follow the program, so they go on agreeing. The tables
 * are not walked for a service while the flow that was in its way last time still is.
 */
export async function checkFlows(
  services: Iterable<Service>,
  tables: FlowTables,
  signal: AbortSignal,
): Promise<void> {
  const open = new Map<string, { service: Service; program: Program }>();
  for (const service of services) {
    const { program, obstacle, learning, flows } = service;
    if (!program || learning || flows !== 'unchecked') continue;
    if (obstacle && disagrees(program, tables.find(obstacle))) continue;
    open.set(program.address.text, { service, program });
  }
  for (let cursor: number | undefined = 0; cursor !== undefined && open.size > 0; await setImmediate()) {
    if (signal.aborted) return;
    const { flows, next } = tables.slice(cursor);
    for (const flow of flows) {
      const found = open.get(flow.destination.text);
      if (!found || !disagrees(found.program, flow)) continue;
      found.service.obstacle = flow;
      open.delete(flow.destination.text);
    }
    cursor = next;
  }
  for (const { service } of open.values()) {
    service.obstacle = undefined;
    if (service.flows === 'unchecked') service.flows = 'agree';
  }
}
