// What the virtual machine boots: Debian's kernel, and this machine's own files under an overlay in memory.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readdirSync, realpathSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { quote } from '../../../lab/host.ts';
import { compileDpdkAddon, loadDpdkAddon } from '../../../platform/dpdk/addon.ts';
import { compileSystemAddon } from '../../../platform/linux/system.ts';
import { packageRoot } from '../../../platform/package-root.ts';
import { guestKernelFolder } from '../../scripts/guest-kernel.mjs';

/** Where the guest sees the test's folder, and the package. */
export const SHARED = '/shared';
export const PACKAGE = '/usr/local/lib/node_modules/maglev-lb';

const BOOT_MODULES = ['virtio_pci', '9pnet_virtio', '9p', 'overlay'];
/** Loading all of DPDK's drivers takes minutes under emulation. */
const DRIVERS = /^librte_(bus_(pci|vdev)|mempool_ring|net_(virtio|e1000|vmxnet3|bond))\.so/;
/** These choose the DPDK, or go into the name of a compiled addon. */
const PASSED_ON = ['PKG_CONFIG_PATH', 'LD_LIBRARY_PATH', 'CC', 'CFLAGS', 'CI'];

export const environment = PASSED_ON.filter((name) => process.env[name]).map(
  (name) => `${name}=${quote(process.env[name])}`,
);

/** Runs each script whose number comes over the second serial line. */
const AGENT = `#!/bin/sh
export PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin MAGLEV_CACHE=/var/cache/maglev ${environment.join(' ')}
cd ${SHARED}
exec </dev/ttyS1
echo 0 >0.status
while read n; do
  (sh -e $n.sh </dev/null >$n.stdout 2>$n.stderr; echo $? >$n.status) &
done
`;

const AGENT_UNIT = `[Unit]
Wants=systemd-journald.service systemd-udevd.service
After=systemd-journald.service systemd-udevd.service
[Service]
ExecStart=/agent
`;

function initScript(modules: readonly string[], release: string, withSystemd: boolean): string {
  const { driverFolder } = loadDpdkAddon().dpdk;
  const drivers = readdirSync(driverFolder).filter((file) => DRIVERS.test(file));
  const host = (path: string) => quote(`/host${realpathSync(path)}`);
  const ninep = 'mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000';
  return `#!/busybox sh
set -e
/busybox mkdir -p /bin /host /memory /new
/busybox --install -s /bin
${modules.map((module) => `insmod /${module}`).join('\n')}
${ninep},cache=loose,ro host /host
mount -t tmpfs memory /memory
mkdir -m 755 /memory/upper /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /new
cover() { mkdir -p "/new$1"; mount -t tmpfs -o mode=755 cover "/new$1"; }
bind() { mkdir -p "/new$2"; mount --bind "$1" "/new$2"; }

# The settings and services of the machine that runs the tests must not reach the guest.
for folder in /run /etc/maglev /etc/systemd/system /etc/modprobe.d /etc/modules-load.d /etc/sysctl.d \\
  /etc/udev/rules.d /usr/local/bin /var/cache/maglev /var/lib/maglev /var/log /usr/lib/modules; do cover $folder; done
# A usual boot would spend minutes, much of it on emptying /tmp.
for name in sysinit.target.wants sockets.target.wants timers.target.wants; do cover /lib/systemd/system/$name; done
cover /lib/systemd/system-generators
rm -f /new/etc/fstab /new/etc/crypttab /new/etc/sysctl.conf /new/.dockerenv
cover ${quote(driverFolder)}
${drivers.map((file) => `cp -a ${host(driverFolder)}/${file} ${quote(`/new${driverFolder}`)}`).join('\n')}
bind ${host(join(guestKernelFolder, 'lib/modules', release))} /usr/lib/modules/${release}

bind ${host(packageRoot)} ${PACKAGE}
ln -s ${PACKAGE}/dist/maglev.js /new/usr/local/bin/maglev
touch /new/usr/local/bin/node
mount --bind ${host(process.execPath)} /new/usr/local/bin/node
cp /addons/* /new/var/cache/maglev/
cp /agent /new/
cp /agent.service /new/etc/systemd/system/

mkdir -p /new${SHARED}
${ninep} shared /new${SHARED}
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
exec switch_root /new ${withSystemd ? '/lib/systemd/systemd --unit=agent.service' : '/agent'}
`;
}

/** Writes the initramfs into the folder. The addons are compiled here, since that would take minutes there. */
export function prepareBoot(folder: string, withSystemd: boolean): { kernel: string; initramfs: string } {
  console.log(`The guest has DPDK ${(loadDpdkAddon().dpdk.release / 100).toFixed(2)}`);
  const [release] = readdirSync(join(guestKernelFolder, 'lib/modules'));
  const root = join(folder, 'initramfs');
  mkdirSync(join(root, 'addons'), { recursive: true });
  const needed = execFileSync(
    '/sbin/modprobe',
    ['--dirname', guestKernelFolder, '--set-version', release, '--show-depends', '--all', ...BOOT_MODULES],
    { encoding: 'utf8' },
  );
  const modules = [...new Set(needed.match(/(?<=^insmod )\S+/gm))];
  for (const path of [...modules, '/bin/busybox']) copyFileSync(path, join(root, basename(path)));
  for (const path of [compileSystemAddon(), compileDpdkAddon()])
    copyFileSync(path, join(root, 'addons', basename(path)));
  const names = modules.map((path) => basename(path));
  writeFileSync(join(root, 'init'), initScript(names, release, withSystemd), { mode: 0o755 });
  writeFileSync(join(root, 'agent'), AGENT, { mode: 0o755 });
  writeFileSync(join(root, 'agent.service'), AGENT_UNIT);
  const initramfs = join(folder, 'initramfs.cpio');
  execFileSync('sh', ['-ec', 'find . | cpio --quiet -o -H newc -R 0:0 >"$0"', initramfs], { cwd: root });
  return { kernel: join(guestKernelFolder, 'boot', `vmlinuz-${release}`), initramfs };
}
