// Unpacks Debian's kernel for the virtual machine of "npm run test:nic". Installing it would change how this machine boots.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fail, run } from './shell.mjs';

/** It holds `boot` and `lib/modules`. Delete it to get a newer kernel. */
export const guestKernelFolder = join(
  process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
  'maglev-lb-guest-kernel',
);

function currentPackage() {
  const { stdout } = spawnSync('apt-cache', ['depends', 'linux-image-amd64'], { encoding: 'utf8' });
  const name = /linux-image-\d\S+/.exec(stdout ?? '')?.[0];
  return name ?? fail('apt does not know linux-image-amd64. On Debian, run: sudo apt-get update');
}

export function unpackGuestKernel() {
  if (process.arch !== 'x64') fail("The virtual machine runs this machine's programs, so it needs x86-64.");
  if (existsSync(guestKernelFolder)) return;
  const name = currentPackage();
  mkdirSync(dirname(guestKernelFolder), { recursive: true });
  const partial = mkdtempSync(`${guestKernelFolder}-`);
  process.once('exit', () => rmSync(partial, { recursive: true, force: true }));
  const script = `cd "$0"; apt-get download -q "$1"; dpkg-deb --extract ./*.deb .; rm ./*.deb
    [ -e lib ] || ln -s usr/lib lib`;
  run(`Unpacking ${name}`, ['sh', '-ec', script, partial, name]);
  const [release] = readdirSync(join(partial, 'lib/modules'));
  run('Indexing its modules', ['/sbin/depmod', '--basedir', partial, release]);
  renameSync(partial, guestKernelFolder);
}
