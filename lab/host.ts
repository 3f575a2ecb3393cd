// Runs commands on one host of a private network. Make hosts with `createNetwork` in namespace.ts.
import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { resolve } from 'node:path';
import type { Readable } from 'node:stream';
import type { LabHost } from '../core/parts/lab.ts';
import { shellQuote as quote } from '../platform/shell.ts';

export interface HostSpawnOptions extends Pick<SpawnOptions, 'stdio'> {
  readonly cwd?: string;
  /** Added to this process's environment. */
  readonly env?: NodeJS.ProcessEnv;
  /** Keeps the terminal, so that the command can read it and gets Ctrl-C. */
  readonly foreground?: boolean;
}

export interface RunOptions extends Pick<HostSpawnOptions, 'cwd' | 'env'> {
  readonly input?: string | Uint8Array;
  /** Milliseconds until the command is killed. The default is a minute. */
  readonly timeout?: number;
}

export interface RunResult {
  /** As a shell reports it: 128 plus the number of a fatal signal. */
  readonly status: number;
  readonly stdout: string;
  readonly stderr: string;
}

export { quote };

/** This process's environment, without proxies, which no host can reach, and with `ip` on the path. */
export function hostEnvironment(): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(([name]) => !/^(https?|ftp|all)_proxy$/i.test(name));
  const PATH = `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`;
  return { ...Object.fromEntries(kept), PATH, no_proxy: '*', NO_PROXY: '*' };
}

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

function childOf(pid: number | undefined): number | undefined {
  if (pid === undefined) return undefined;
  const listed = Number.parseInt(readOrEmpty(`/proc/${pid}/task/${pid}/children`), 10);
  if (listed > 0) return listed;
  // Some kernels are built without that file.
  const isChild = (name: string): boolean =>
    readOrEmpty(`/proc/${name}/status`).includes(`\nPPid:\t${pid}\n`);
  const found = readdirSync('/proc').find((name) => /^\d/.test(name) && isChild(name));
  return found === undefined ? undefined : Number(found);
}

/**
 * Ctrl-C reaches nsenter too, which must ignore it in case the command carries on. It then cannot report
 * a death by that signal, so a shell between the two turns it into a status.
 */
const FOREGROUND_SHELL = ['sh', '-c', 'trap : INT QUIT; env -- "$@"; exit $?', 'sh'];
const underShell = new WeakSet<ChildProcess>();

/**
 * The machine's process ID for a command from `Host.spawn`, whose own `pid` is that of the `nsenter`
 * that waits for it. Undefined in the first instants, and after the command has ended.
 */
export function commandPid(child: ChildProcess): number | undefined {
  if (child.exitCode !== null || child.signalCode !== null) return undefined;
  return underShell.has(child) ? childOf(childOf(child.pid)) : childOf(child.pid);
}

/** Waits for a process to end, and gives its status as a shell would. */
export async function exitStatus(child: ChildProcess): Promise<number> {
  if (child.exitCode === null && child.signalCode === null) await once(child, 'exit');
  return child.signalCode ? 128 + constants.signals[child.signalCode] : (child.exitCode ?? 1);
}

/** nsenter passes on its command's exit status but no signals, so `kill` must aim past it. */
function aimSignalsAtCommand(child: ChildProcess): void {
  const signalWrapper = child.kill.bind(child);
  child.kill = (signal = 'SIGTERM'): boolean => {
    if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) return false;
    const pid = commandPid(child);
    try {
      if (pid === undefined) setTimeout(() => child.kill(signal), 5);
      else process.kill(pid, signal);
    } catch {
      return false;
    }
    // nsenter stops when its command does.
    if (signal === 'SIGCONT' || signal === 'SIGKILL') signalWrapper('SIGCONT');
    return true;
  };
}

export class Host implements LabHost {
  constructor(
    readonly name: string,
    /** The `nsenter` command that joins this host, from any process of the same user. */
    readonly enter: readonly string[],
    /** The network's list of running commands. */
    private readonly running: Set<ChildProcess>,
  ) {}

  /** Starts a command. Its `kill` signals the command itself. It dies with the network at the latest. */
  spawn(command: readonly string[], options: HostSpawnOptions = {}): ChildProcess {
    const { cwd = '.', env, stdio, foreground = false } = options;
    // Joining a mount namespace resets the working directory.
    const inside = [
      'env',
      '--default-signal=INT,QUIT',
      `--chdir=${resolve(cwd)}`,
      '--',
      ...(foreground ? FOREGROUND_SHELL : []),
      ...command,
    ];
    // An nsenter that has stopped with its command must wake to reap it, or the network cannot end.
    const wrapper = [
      ...(foreground ? ['--ignore-signal=INT,QUIT'] : []),
      'setpriv',
      '--pdeathsig=CONT',
      ...this.enter,
    ];
    const child = spawn('env', [...wrapper, ...inside], {
      stdio,
      env: { ...hostEnvironment(), ...env },
      detached: !foreground,
    });
    if (foreground) underShell.add(child);
    aimSignalsAtCommand(child);
    this.running.add(child);
    child.once('exit', () => this.running.delete(child));
    return child;
  }

  /** Runs a command to its end, whatever its status. */
  async run(command: readonly string[], options: RunOptions = {}): Promise<RunResult> {
    const child = this.spawn(command, options);
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'] as const) {
      child[name]?.setEncoding('utf8').on('data', (text: string) => {
        output[name] += text;
      });
    }
    // A command need not read its input.
    child.stdin?.on('error', () => {}).end(options.input);
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      child.stdout?.destroy();
      child.stderr?.destroy();
    }, options.timeout ?? 60_000);
    await once(child, 'close').finally(() => clearTimeout(timer));
    return { status: await exitStatus(child), ...output };
  }

  /** Runs a command and gives its standard output. Throws unless it succeeds. */
  async exec(command: readonly string[], options?: RunOptions): Promise<string> {
    const { status, stdout, stderr } = await this.run(command, options);
    if (status === 0) return stdout;
    throw new Error(`${this.name}: ${command.map(quote).join(' ')} ended with ${status}: ${stderr.trim()}`);
  }

  /** Starts a server, and resolves when it prints "ready". Its `kill` is like a power cut. */
  async launch(
    command: readonly string[],
    { env }: Pick<RunOptions, 'env'> = {},
  ): Promise<{ kill(): Promise<void> }> {
    const child = this.spawn(command, { env, stdio: ['ignore', 'pipe', 'pipe'] });
    const kill = async (): Promise<void> => {
      child.kill('SIGKILL');
      await exitStatus(child);
    };
    let complaint = '';
    child.stderr?.on('data', (text) => {
      complaint = `${complaint}${text}`.slice(-2000);
    });
    const [said] = await Promise.race([once(child.stdout as Readable, 'data'), once(child, 'close')]);
    if (String(said).split('\n')[0].trim() === 'ready') return { kill };
    await kill();
    throw new Error(complaint.trim() || `${this.name}: ${command[0]} did not print "ready" first`);
  }

  /** Runs `ip` commands in one batch: `host.ip('route add default via 10.0.0.1', …)`. */
  ip(...commands: readonly string[]): Promise<string> {
    return this.exec(['ip', '-batch', '-'], { input: `${commands.join('\n')}\n` });
  }

  /** Sets this host's own kernel settings: `host.sysctl({ 'net.ipv4.ip_forward': 1 })`. */
  async sysctl(settings: Sysctls): Promise<void> {
    await this.exec(['sh', '-ec', sysctlScript(settings)]);
  }
}

export type Sysctls = Readonly<Record<string, string | number>>;

export function sysctlScript(settings: Sysctls): string {
  const lines = Object.entries(settings).map(([key, value]) => {
    if (!key.startsWith('net.')) throw new Error(`${key} belongs to the whole machine, not to a host`);
    return `echo ${quote(String(value))} > ${quote(`/proc/sys/${key.replaceAll('.', '/')}`)}`;
  });
  return lines.join('\n');
}
