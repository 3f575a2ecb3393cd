import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { commandPath } from '../../platform/package-root.ts';
import { EXAMPLE, folder, until, url, writeConfig } from './lab-support.ts';

copyFileSync(EXAMPLE.config, join(folder, 'maglev.config.ts'));
const CURL = ['curl', '-sS', '-m', '20', url(EXAMPLE.vips[0])];

function maglev(words: string[], { env = {}, prefix = [] as string[] } = {}) {
  const [file, ...rest] = [...prefix, process.execPath, commandPath, ...words];
  const child = spawn(file, rest, { cwd: folder, env: { ...process.env, ...env } });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].on('data', (text) => {
      output[name] += text;
    });
  }
  const done = once(child, 'close').then(([status]) => ({ status, ...output }));
  const printed = async (text: string) => {
    while (!output.stdout.includes(text)) {
      const ended = await Promise.race([once(child.stdout, 'data').then(() => undefined), done]);
      if (ended) throw new Error(`maglev ended: ${ended.stderr}`);
    }
    return output.stdout;
  };
  return { child, done, printed };
}

/** The processes, wherever they are, that have this text in their environment. */
function processesWith(marker: string): number[] {
  const has = (pid: string) => {
    try {
      return readFileSync(`/proc/${pid}/environ`, 'utf8').includes(marker);
    } catch {
      return false;
    }
  };
  return readdirSync('/proc')
    .filter((name) => /^\d/.test(name) && has(name))
    .map(Number);
}

function curlInShell(tour: string, prefix: string[] = []): string {
  const line = /^ {2}((sudo )?nsenter .*)$/m.exec(tour)?.[1] ?? 'false';
  const [file, ...rest] = [...prefix, 'sh', '-c', line.replace(/^sudo /, '')];
  const env = { ...process.env, http_proxy: 'http://127.0.0.1:9' };
  return execFileSync(file, rest, { input: CURL.join(' '), cwd: folder, env, encoding: 'utf8' });
}

test("a command runs on the client with the user's folder and input, and gives its status", async () => {
  const script = `pwd; cat; ${CURL.join(' ')}; exit 42`;
  const lab = maglev(['lab', '--', 'sh', '-c', script], { env: { http_proxy: 'http://127.0.0.1:9' } });
  lab.child.stdin.end('input\n');
  const { status, stdout } = await lab.done;
  expect(stdout.replace(/Hello from \S+/, 'Hello')).toBe(`${folder}\ninput\nHello\n`);
  expect(status).toBe(42);
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
] as const)('%s reaches the command, and the status is %i', async (signal, status) => {
  const lab = maglev(['lab', '--', 'sh', '-c', 'echo up; exec sleep 100']);
  await lab.printed('up');
  lab.child.kill(signal);
  expect((await lab.done).status).toBe(status);
});

test('a command that does not exist gives 127', async () => {
  const { status, stderr } = await maglev(['lab', 'maglev.config.ts', '--', 'no-such-command', '--help'])
    .done;
  expect(stderr).toContain('no-such-command');
  expect(status).toBe(127);
});

test('with no command it shows the spread and a way in, beside a second lab, until Ctrl-C', async () => {
  const first = maglev(['lab', '--balancers', '2']);
  const second = maglev(['run']);
  for (const lab of [first, second]) {
    const tour = await lab.printed('Ctrl-C');
    for (const backend of EXAMPLE.backends) expect(tour).toMatch(new RegExp(`^  ${backend} +\\d+ #+$`, 'm'));
    expect(tour).not.toContain('no answer');
    expect(await (await fetch(/^ {2}lb1 +(http:\S+)$/m.exec(tour)?.[1])).text()).toContain('Which backend?');
    expect(curlInShell(tour)).toContain('Hello from');
  }
  for (const lab of [first, second]) {
    lab.child.kill('SIGINT');
    expect(await lab.done).toMatchObject({ status: 0, stderr: expect.stringContaining('"stopped"') });
  }
});

test('an ordinary user can run the lab and enter it', async () => {
  const home = join(folder, 'home');
  mkdirSync(home);
  chmodSync(home, 0o777);
  chmodSync(folder, 0o755);
  const prefix =
    process.geteuid?.() === 0 ? ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'] : [];
  const lab = maglev(['lab'], { prefix, env: { HOME: home, XDG_CACHE_HOME: home } });
  const tour = await lab.printed('Ctrl-C');
  expect(tour).not.toContain('no answer');
  expect(curlInShell(tour, prefix)).toContain('Hello from');
  lab.child.kill('SIGTERM');
  expect((await lab.done).status).toBe(0);
});

test.each(['maglev', 'unshare'])('nothing is left after kill -9 of %s', async (victim) => {
  const marker = `${folder}/${victim}-marker`;
  const machine = () =>
    execFileSync('sh', ['-c', 'ls /sys/class/net; cat /proc/self/mountinfo'], { encoding: 'utf8' });
  const before = machine();
  const script = 'setsid sleep 100 & echo up; kill -STOP $$';
  const lab = maglev(['lab', '--', 'sh', '-c', victim === 'maglev' ? script : 'echo up; sleep 100'], {
    env: { MARKER: marker },
  });
  await lab.printed('up');
  const pids = processesWith(marker);
  expect(pids.length).toBeGreaterThan(5);
  expect(machine()).toBe(before);
  const isKeeper = (pid: number) => readlinkSync(`/proc/${pid}/exe`).endsWith('/unshare');
  process.kill(victim === 'maglev' ? lab.child.pid : pids.find(isKeeper), 'SIGKILL');
  await until(() => expect(processesWith(marker)).toEqual([]));
  expect((await lab.done).status).not.toBe(0);
});

test('a missing tool gets one line that says what to install', async () => {
  const bin = join(folder, 'bin');
  mkdirSync(bin);
  symlinkSync('/usr/bin/mount', join(bin, 'mount'));
  const { status, stderr } = await maglev(['lab', '--', 'true'], { env: { PATH: bin } }).done;
  expect(stderr).toMatch(/^The lab needs unshare and nsenter\. Run: sudo apt-get install util-linux\n$/);
  expect(status).toBe(1);
});

test('a bad config is reported with no stack trace', async () => {
  const vips = { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['wbe'] } };
  const config = writeConfig('bad', { pools: { web: { backends: ['198.51.100.1'] } }, vips });
  const { status, stdout, stderr } = await maglev(['lab', config, '--', 'echo', 'ran']).done;
  expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
  expect(stderr).toContain('vips.www.pools[0]');
  expect(stderr).not.toMatch(/^\s+at /m);
});
