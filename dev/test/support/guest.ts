// A second Linux kernel, Debian's user-mode-linux, which has the tunnel modules that the machine's may lack.
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Host } from '../../../lab/host.ts';
import { compileNative } from '../../../platform/linux/compile.ts';
import { system } from '../../../platform/linux/system.ts';

/** It sees the machine's files but can write only to its own folder, where it finds scripts by number. */
const init = (folder: string) => `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin MODPROBE_OPTIONS='-d /run'
mount -nt proc proc /proc; echo >/proc/sys/kernel/hotplug
mount -nt sysfs sys /sys; mount -nt tmpfs run /run
mkdir /run/lib /run/shared; ln -s /usr/lib/uml/modules /run/lib/modules
mount -nt hostfs none /run/shared -o ${folder}; cd /run/shared
modprobe ipv6
echo ended 0 0
while read n; do (set -e; . ./$n.sh) </dev/null >$n.out 2>&1; echo ended $n $?; done
`;

/** Boots on a test host. The guest's `vec0` is that host's TAP device. It ends with the host's network. */
export async function bootGuest(host: Host, tap: string, parent: string) {
  const folder = mkdtempSync(join(parent, 'guest-'));
  writeFileSync(join(folder, 'init'), init(folder), { mode: 0o755 });
  // Each device found at boot starts a process, so the legacy terminals would take seconds.
  const options = 'mem=128M rootfstype=hostfs ro quiet pty.legacy_count=0 con=null con0=fd:0,fd:1'.split(' ');
  const own = [`init=${folder}/init`, `uml_dir=${folder}`, `vec0:transport=tap,ifname=${tap},mtu=1600,gro=0`];
  // Every system call of the guest passes between two processes, which is quickest on one CPU.
  const pinned = ['taskset', '-c', String(system().getAffinity()[0])];
  const preload = compileNative({
    name: 'xstate',
    folder: 'dev/test/support',
    sources: ['xstate.c'],
    kind: 'addon',
  });
  const child = host.spawn([...pinned, 'linux.uml', ...options, ...own], {
    env: { TMPDIR: folder, LD_PRELOAD: preload },
  });
  let said = '';
  const waiting = new Map<number, (status: number) => void>();
  child.stderr.on('data', (text) => {
    said += text;
  });
  createInterface(child.stdout).on('line', (line) => {
    said += `${line}\n`;
    const [, number, status] = /ended (\d+) (\d+)/.exec(line) ?? [];
    waiting.get(Number(number))?.(Number(status));
  });
  const closed = new Promise((resolve) => child.once('close', resolve));
  const ended = (number: number) =>
    new Promise<number>((resolve, reject) => {
      waiting.set(number, resolve);
      closed.then(() => reject(new Error(`The guest ended:\n${said}`)));
    });
  await ended(0);

  /** Runs a script as root, and gives all that it printed. Throws unless it succeeds. */
  return async (script: string): Promise<string> => {
    const number = waiting.size;
    writeFileSync(join(folder, `${number}.sh`), script);
    child.stdin.write(`${number}\n`);
    const status = await ended(number);
    const output = readFileSync(join(folder, `${number}.out`), 'utf8');
    if (status !== 0) throw new Error(`The guest's script ended with ${status}: ${output}\n${script}`);
    return output;
  };
}
