import { compileNative, loadAddon } from './compile.ts';

type Bytes = NodeJS.TypedArray;

/** What a call returns where C would fail with EAGAIN or EINPROGRESS. */
export const WOULD_BLOCK = -1;

/** Each call is its namesake in C, and throws an error whose `code` is the errno's name. */
export interface SystemCalls {
  /** The socket is non-blocking, and closed on exec. */
  socket(domain: number, type: number, protocol: number): number;
  close(fd: number): void;
  bind(fd: number, address: Bytes): void;
  connect(fd: number, address: Bytes): number;
  getsockname(fd: number, address: Bytes): number;
  setsockopt(fd: number, level: number, name: number, value: Bytes): void;
  /** Returns the value's length. */
  getsockopt(fd: number, level: number, name: number, value: Bytes): number;
  /** Gives the socket a filter that drops every packet. */
  receiveNothing(fd: number): void;
  /** Gives the socket a classic BPF filter: an array of `struct sock_filter`. */
  attachFilter(fd: number, code: Bytes): void;
  read(fd: number, data: Bytes): number;
  write(fd: number, data: Bytes): number;
  sendmsg(fd: number, data: Bytes, address?: Bytes, control?: Bytes): number;
  /** `control` is zero after the last control message. */
  recvmsg(fd: number, data: Bytes, address?: Bytes, control?: Bytes): number;
  /** With an interface's name, the argument is a `struct ifreq` that points to `data`, as ethtool needs. */
  ioctl(fd: number, request: number, data: Bytes, interfaceName?: string): number;
  /** Calls back for as long as the descriptor is ready or has an error, and holds it open until `unwatch`. */
  watch(fd: number, forWriting: boolean, keepProcessAlive: boolean, callback: () => void): number;
  unwatch(id: number): void;
  /** The CPUs that the calling thread may run on. */
  getAffinity(): number[];
  setAffinity(cpus: readonly number[]): void;
  /** Asks for huge pages under the aligned inside of untouched memory. Returns the bytes advised, or 0. */
  adviseHugePages(memory: Bytes): number;
  /** Gives the kernel back what `malloc` holds free. */
  trimMemory(): void;
  /** The address of the first element, modulo 2 MiB. */
  alignmentOf(memory: Bytes): number;
}

export function compileSystemAddon(): string {
  return compileNative({
    name: 'system',
    folder: 'platform/linux',
    sources: ['system.c', 'watch.c'],
    kind: 'addon',
  });
}

let loaded: SystemCalls | undefined;

/** The system calls that Node lacks. The first use compiles them if need be. */
export function system(): SystemCalls {
  loaded ??= loadAddon<SystemCalls>(compileSystemAddon());
  return loaded;
}

/** The errno name of anything thrown, such as `EPERM`. */
export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}
