// What this process may do.
import { readFileSync } from 'node:fs';

const CAPABILITIES = {
  CAP_NET_ADMIN: 12n,
  CAP_NET_RAW: 13n,
  CAP_IPC_LOCK: 14n,
  CAP_SYS_ADMIN: 21n,
  CAP_PERFMON: 38n,
  CAP_BPF: 39n,
};

export function hasCapability(name: keyof typeof CAPABILITIES): boolean {
  const [, mask] = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? ['', '0'];
  return ((BigInt(`0x${mask}`) >> CAPABILITIES[name]) & 1n) === 1n;
}

/** How much memory it may pin, as VFIO and AF_XDP do with their buffers. */
export function lockableMegabytes(): number {
  const bytes = /^Max locked memory\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1];
  return bytes === undefined || hasCapability('CAP_IPC_LOCK')
    ? Infinity
    : Math.floor(Number(bytes) / 2 ** 20);
}
