// Mends an Internet checksum after a field has changed, without reading the rest of the packet (RFC 1624).

/**
 * Updates the checksum at `at` for a field of 16 or 32 bits that held `before` and now holds `after`. The field
 * must start at an even distance from the start of its header. For a longer one, call this for each word.
 */
export function updateChecksum(view: DataView, at: number, before: number, after: number): void {
  // Equation 3: HC' = ~(~HC + ~m + m').
  const removed = (~before >>> 16) + (~before & 0xffff);
  const added = (after >>> 16) + (after & 0xffff);
  let sum = (view.getUint16(at) ^ 0xffff) + removed + added;
  sum = (sum & 0xffff) + (sum >> 16);
  view.setUint16(at, ~(sum + (sum >> 16)));
}

/** The same for UDP, where 0 means "no checksum": a 0 stays, and a result of 0 is sent as 0xffff (RFC 768). */
export function updateUdpChecksum(view: DataView, at: number, before: number, after: number): void {
  if (view.getUint16(at) === 0) return;
  updateChecksum(view, at, before, after);
  if (view.getUint16(at) === 0) view.setUint16(at, 0xffff);
}
