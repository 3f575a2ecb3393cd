// A 5-tuple as people give one.
import { type Address, IpProtocol, type Protocol, schemas, z } from '../../core/index.ts';

export const PROTOCOL_NUMBERS: Readonly<Record<Protocol, number>> = {
  tcp: IpProtocol.tcp,
  udp: IpProtocol.udp,
  sctp: IpProtocol.sctp,
};

export const DEFAULT_SOURCE_PORT = 40_000;

export const flowSchema = z
  .strictObject({
    from: schemas.address,
    sourcePort: schemas.port.default(DEFAULT_SOURCE_PORT),
    to: schemas.address,
    port: schemas.port,
    protocol: schemas.oneOf(['tcp', 'udp', 'sctp']).default('tcp'),
  })
  .refine(({ from, to }) => from.family === to.family, {
    path: ['from'],
    error: 'is of another family than the destination. Give two IPv4 addresses, or two IPv6 addresses',
  });

export type FiveTuple = z.output<typeof flowSchema>;
export type PlainTuple = Omit<FiveTuple, 'from' | 'to'> & Record<'from' | 'to', string>;

export function plainTuple(flow: FiveTuple): PlainTuple {
  return { ...flow, from: flow.from.text, to: flow.to.text };
}

export function endpoint({ family, text }: Address, port: number): string {
  return family === 6 ? `[${text}]:${port}` : `${text}:${port}`;
}

export function describeFlow({ from, sourcePort, to, port, protocol }: FiveTuple): string {
  return `${protocol} ${endpoint(from, sourcePort)} → ${endpoint(to, port)}`;
}
