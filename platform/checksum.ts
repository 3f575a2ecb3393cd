/**
 * The ones' complement sum of `length` bytes and of `initial`, in 16 bits (RFC 1071). A checksum field takes
 * its complement, and bytes that hold a right checksum sum to 0xffff.
 */
export function onesSum(view: DataView, at: number, length: number, initial = 0): number {
  const end = at + length;
  let sum = initial;
  let next = at;
  for (; next + 4 <= end; next += 4) {
    const word = view.getInt32(next);
    sum = (sum + (word >>> 16) + (word & 0xffff)) | 0;
  }
  for (; next < end; next++) sum = (sum + (view.getUint8(next) << ((next - at) & 1 ? 0 : 8))) | 0;
  sum = (sum & 0xffff) + (sum >>> 16);
  return (sum & 0xffff) + (sum >>> 16);
}
