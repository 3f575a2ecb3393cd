// IPv6 extension headers (RFC 8200, section 4). Each starts with the type of the next.
import { HeaderBytes, IpProtocol } from './wire.ts';

export function isExtension(type: number): boolean {
  return (
    type === IpProtocol.hopByHop ||
    type === IpProtocol.routing ||
    type === IpProtocol.fragment ||
    type === IpProtocol.authentication ||
    type === IpProtocol.destinationOptions
  );
}

/** The length of the extension header at `at`, or 0 if `type` is an upper layer's. It may read two bytes. */
export function extensionBytes(bytes: Uint8Array, type: number, at: number): number {
  if (!isExtension(type)) return 0;
  if (type === IpProtocol.fragment) return HeaderBytes.ipv6Fragment;
  return type === IpProtocol.authentication ? (bytes[at + 1] + 2) * 4 : (bytes[at + 1] + 1) * 8;
}
