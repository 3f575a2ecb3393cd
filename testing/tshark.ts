import { execFileSync } from 'node:child_process';

/** Makes tshark check every checksum, which it does not by default. */
const CHECKS = [
  'ip.check_checksum:TRUE',
  'tcp.check_checksum:TRUE',
  'udp.check_checksum:TRUE',
  'sctp.checksum:CRC-32C',
].flatMap((setting) => ['-o', setting]);

/** For each packet of a capture, the named Wireshark fields. A field that occurs twice is joined by a comma. */
export function tsharkFields(
  path: string,
  fields: readonly string[],
  args: readonly string[] = [],
): string[][] {
  const columns = fields.flatMap((field) => ['-e', field]);
  // -n: no name lookups, so nothing goes to the network.
  const output = execFileSync('tshark', ['-n', '-r', path, ...CHECKS, ...args, '-T', 'fields', ...columns], {
    encoding: 'utf8',
    stdio: 'pipe',
    maxBuffer: 1 << 28,
  });
  return output
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split('\t'));
}

/** One line for each packet in which tshark finds a bad header or checksum. */
export function tsharkFaults(path: string): string[] {
  const filter = '_ws.malformed || _ws.expert.severity == error || _ws.expert.group == "Checksum"';
  const rows = tsharkFields(path, ['frame.number', '_ws.expert.message'], ['-Y', filter]);
  return rows.map(([number, message]) => `packet ${number}: ${message}`);
}
