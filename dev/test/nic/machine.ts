// A PC that QEMU emulates on a test host. Each of its NICs is a TAP device of that host.
import { existsSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import type { Host, RunResult } from '../../../lab/host.ts';
import { prepareBoot } from './boot.ts';

export interface Nic {
  /** Of its TAP device on the host, and of its interface in the guest. */
  readonly name: string;
  readonly model: 'virtio' | 'e1000e' | 'vmxnet3';
  /** Its PCI address. NICs in one slot share an IOMMU group. */
  readonly pci: string;
  readonly mac: string;
}

export interface MachineOptions {
  readonly nics: readonly Nic[];
  /** The width of the IOMMU's addresses. Without it, there is no IOMMU. */
  readonly iommuBits?: 39 | 48;
  /** The IOMMU also translates for the kernel's own drivers. */
  readonly translates?: boolean;
  readonly systemd?: boolean;
}

export const VIRTIO_QUEUES = 2;
/** Milliseconds. It is only ever reached by a test that fails. */
export const PATIENCE = 400_000;

function nicArguments({ name, model, pci, mac }: Nic, hasIommu: boolean): string[] {
  const virtio = `virtio-net-pci,disable-legacy=on,iommu_platform=${hasIommu ? 'on' : 'off'},mq=on,vectors=8`;
  const queues = model === 'virtio' ? `,queues=${VIRTIO_QUEUES}` : '';
  const place = `addr=${pci.slice(-4)},multifunction=on`;
  return [
    ['-netdev', `tap,id=${name},ifname=${name},script=no,downscript=no${queues}`],
    ['-device', `${model === 'virtio' ? virtio : model},netdev=${name},mac=${mac},${place},romfile=`],
  ].flat();
}

function qemuArguments(folder: string, { nics, iommuBits, translates, systemd = false }: MachineOptions) {
  const { kernel, initramfs } = prepareBoot(folder, systemd);
  const iommu = iommuBits ? `intel_iommu=on ${translates ? '' : 'iommu=pt'}` : '';
  const quick = 'quiet tsc=reliable no_timer_check mitigations=off cryptomgr.notests init_on_alloc=0';
  const share = (tag: string, path: string, more = '') => [
    ['-fsdev', `local,id=${tag},path=${path},security_model=none,multidevs=remap${more}`],
    ['-device', `virtio-9p-pci,fsdev=${tag},mount_tag=${tag}`],
  ];
  return [
    ['-nodefaults', '-no-reboot', '-display', 'none', '-m', '2048', '-accel', 'tcg'],
    ['-machine', 'q35,kernel-irqchip=split,sata=off', '-cpu', 'Nehalem,+rdtscp,+pdpe1gb'],
    iommuBits ? ['-device', `intel-iommu,intremap=on,caching-mode=on,aw-bits=${iommuBits}`] : [],
    ['-kernel', kernel, '-initrd', initramfs],
    ['-append', `console=ttyS0 panic=-1 net.ifnames=0 ${quick} ${iommu}`],
    ['-serial', `file:${join(folder, 'console')}`, '-serial', 'stdio'],
    ['-monitor', `unix:${join(folder, 'monitor')},server=on,wait=off`],
    ...share('host', '/', ',readonly=on'),
    ...share('shared', join(folder, 'shared')),
    ...nics.map((nic) => nicArguments(nic, iommuBits !== undefined)),
  ].flat();
}

const readOrEmpty = (path: string): string => (existsSync(path) ? readFileSync(path, 'utf8') : '');

/** Boots the machine. It ends with the host's network. */
export async function bootMachine(host: Host, parent: string, options: MachineOptions) {
  const folder = mkdtempSync(join(parent, 'machine-'));
  const shared = (name: string): string => join(folder, 'shared', name);
  mkdirSync(shared(''), { mode: 0o755 });
  const qemu = host.spawn(['qemu-system-x86_64', ...qemuArguments(folder, options)], {
    stdio: ['pipe', 'ignore', 'pipe'],
  });
  let complaints = '';
  qemu.stderr.on('data', (text) => {
    complaints += text;
  });

  /** Waits for a value. `what` is only asked for after a failure. */
  async function waitFor<Value>(read: () => Value | undefined, what: () => string): Promise<Value> {
    const end = performance.now() + PATIENCE;
    for (; qemu.exitCode === null && performance.now() < end; await setTimeout(50)) {
      const value = read();
      if (value !== undefined) return value;
    }
    const said = `${complaints}${readOrEmpty(join(folder, 'console')).slice(-3000)}`;
    throw new Error(`The guest never got to ${what()}\nThe machine said:\n${said}`);
  }

  function follow(number: number, script: string) {
    const read = (ending: string): string => readOrEmpty(shared(`${number}.${ending}`));
    const result = (): RunResult | undefined =>
      read('status').endsWith('\n')
        ? { status: Number(read('status')), stdout: read('stdout'), stderr: read('stderr') }
        : undefined;
    return { read, result, ended: () => waitFor(result, () => `the end of ${script}\n${read('stderr')}`) };
  }

  let scripts = 0;
  /** Starts a shell script as root, in the shared folder. */
  function start(script: string) {
    writeFileSync(shared(`${++scripts}.sh`), script);
    qemu.stdin.write(`${scripts}\n`);
    return follow(scripts, script);
  }

  await follow(0, 'its boot').ended();
  const monitor = connect(join(folder, 'monitor')).resume();
  monitor.on('error', (error) => {
    complaints += `${error}\n`;
  });
  return {
    start,
    waitFor,
    /** Gives the script's output. Throws unless it succeeds. */
    async exec(script: string): Promise<string> {
      const { status, stdout, stderr } = await start(script).ended();
      if (status !== 0) throw new Error(`The guest's script ended with ${status}: ${stderr}\n${script}`);
      return stdout;
    },
    write: (name: string, content: string | Uint8Array) => writeFileSync(shared(name), content),
    /** Pulls a NIC's cable, or puts it back. */
    setCable: (nic: Nic, isIn: boolean) =>
      void monitor.write(`set_link ${nic.name} ${isIn ? 'on' : 'off'}\n`),
  };
}

export type Machine = Awaited<ReturnType<typeof bootMachine>>;
