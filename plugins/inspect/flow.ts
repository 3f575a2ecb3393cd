// A 5-tuple as people give one.
import { type Address, IpProtocol, type Protocol, schemas, z } from 'maglev-lb';

export const PROTOCOL_NUMBERS: Readonly<Record<Protocol, number>> = {
  tcp: IpProtocol.tcp,
  udp: IpProtocol.udp,
  sctp: IpProtocol.sctp,
};

export const DEFAULT_SOURCE_PORT = 40_000;

export const fiveTupleSchema = z
  .strictObject({
    from: schemas.address.describe("The client's address"),
    sourcePort: schemas.port
      .default(DEFAULT_SOURCE_PORT)
      .describe(`The client's port: ${DEFAULT_SOURCE_PORT} by default`),
    to: schemas.address.describe("The VIP's address"),
    port: schemas.port.describe("The VIP's port"),
    protocol: schemas.oneOf(['tcp', 'udp', 'sctp']).default('tcp').describe('tcp (the default), udp or sctp'),
  })
  .refine(({ from, to }) => from.family === to.family, {
    path: ['from'],
    error: 'is of another family than the destination. Give two IPv4 addresses, or two IPv6 addresses',
  });

export type FiveTuple = z.output<typeof fiveTupleSchema>;
export type PlainTuple = Omit<FiveTuple, 'from' | 'to'> & Record<'from' | 'to', string>;

export function plainFiveTuple(flow: FiveTuple): PlainTuple {
  return { ...flow, from: flow.from.text, to: flow.to.text };
}

export function endpoint({ family, text }: Address, port: number): string {
  return family === 6 ? `[${text}]:${port}` : `${text}:${port}`;
}

export function describeFiveTuple({ from, sourcePort, to, port, protocol }: FiveTuple): string {
  return `${protocol} ${endpoint(from, sourcePort)} → ${endpoint(to, port)}`;
}
