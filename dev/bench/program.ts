import { type ChildProcessWithoutNullStreams, spawn, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { UserError } from '../../platform/errors.ts';

export type Message = Readonly<Record<string, unknown>>;

/** Longer than any one step of the benchmark takes. */
const PATIENCE_MS = 300_000;

let isolation: readonly string[] | undefined;

/**
 * Gives a command a network with no links, and kills it when this process ends. A lab host would do neither
 * for a paused command, since the `nsenter` that waits for it stops too.
 */
function isolated(command: readonly string[]): string[] {
  const choices = [['--net'], ['--net', '--map-root-user']];
  isolation ??= choices.find((options) => spawnSync('unshare', [...options, 'true']).status === 0);
  if (!isolation) {
    throw new UserError(
      'The benchmark may not make a network namespace. Run it with sudo, or allow user namespaces',
    );
  }
  return [...isolation, 'setpriv', '--pdeathsig', 'KILL', ...command];
}

/** Runs a line of shell in the command's own namespaces, and then becomes the command. */
export function after(setUp: string, command: readonly string[]): string[] {
  return ['sh', '-c', `${setUp} && exec "$@"`, 'sh', ...command];
}

function parse(line: string): Message | undefined {
  try {
    return line.startsWith('{') ? (JSON.parse(line) as Message) : undefined;
  } catch {
    return undefined;
  }
}

/** A child process that speaks in lines of JSON, on either of its outputs. */
export class Program {
  private readonly child: ChildProcessWithoutNullStreams;
  private readonly ended: Promise<void>;
  private readonly messages: Message[] = [];
  private lastLines: string[] = [];
  private ending: string | undefined;
  private wake = (): void => {};

  constructor(
    readonly name: string,
    command: readonly string[],
  ) {
    this.child = spawn('unshare', isolated(command));
    this.child.stdin.on('error', () => {});
    for (const input of [this.child.stdout, this.child.stderr]) {
      createInterface({ input }).on('line', (line) => {
        this.lastLines = [...this.lastLines.slice(-9), line];
        const message = parse(line);
        if (message) this.messages.push(message);
        this.wake();
      });
    }
    this.ended = new Promise((resolve) => {
      this.child.on('close', (status, signal) => {
        this.ending = `ended with ${signal ?? `status ${status}`}`;
        this.wake();
        resolve();
      });
    });
  }

  get pid(): number {
    return this.child.pid as number;
  }

  send(line: string): void {
    this.child.stdin.write(`${line}\n`);
  }

  /** The next message that passes the test. Throws if the process ends first. */
  async next(wanted: (message: Message) => boolean = () => true): Promise<Message> {
    const timer = setTimeout(() => this.signal('SIGKILL'), PATIENCE_MS);
    try {
      for (;;) {
        const message = this.messages.shift();
        if (message && wanted(message)) return message;
        if (message) continue;
        this.throwIfEnded();
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
      }
    } finally {
      clearTimeout(timer);
    }
  }

  throwIfEnded(): void {
    if (this.ending) throw new UserError([`${this.name} ${this.ending}.`, ...this.lastLines].join('\n  '));
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  /** Resident memory in bytes, with any reserved huge pages. */
  residentBytes(): number {
    const status = readFileSync(`/proc/${this.pid}/status`, 'utf8');
    const fields = [...status.matchAll(/^(?:VmRSS|HugetlbPages):\s*(\d+) kB/gm)];
    return fields.reduce((sum, [, kilobytes]) => sum + 1024 * Number(kilobytes), 0);
  }

  async kill(): Promise<void> {
    this.signal('SIGKILL');
    await this.ended;
  }
}
