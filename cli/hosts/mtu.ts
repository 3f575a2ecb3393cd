import { shellQuote } from '../../platform/shell.ts';
import { type Finding, ok, warning } from './finding.ts';
import type { Device } from './network-view.ts';

const CLIENT_MTU = 1500;

/** Whether a client's full packet fits in `mtu` once it has grown by `added` bytes. */
export function checkRoom(device: Device, mtu: number, added: number): Finding {
  const needed = CLIENT_MTU + added;
  if (mtu >= needed)
    return ok('mtu', `an MTU of ${mtu} has room for a ${CLIENT_MTU}-byte packet and its tunnel`);
  const message = `a ${CLIENT_MTU}-byte packet needs an MTU of ${needed} in its tunnel. With ${mtu}, uploads depend on ICMP reaching the client`;
  const where = 'the whole way from balancer to backend carries that';
  if (device.mtu >= needed) return warning('mtu', message, `If ${where}, raise the config's mtu`);
  if (device.max_mtu && device.max_mtu < needed) {
    return warning('mtu', message, `${device.ifname} cannot carry that, so let ICMP through the firewall`);
  }
  return warning(
    'mtu',
    message,
    `If ${where}, raise it`,
    `ip link set dev ${shellQuote(device.ifname)} mtu ${needed}`,
  );
}
