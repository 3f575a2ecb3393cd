// The lab's end of the program in agent/.
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import type { Server } from 'node:net';
import { join } from 'node:path';
import { UserError } from '../core/errors.ts';
import { packageRoot } from '../core/package-root.ts';
import type { AgentReply, AgentRequest } from './agent/main.ts';
import { exitStatus, type Host } from './host.ts';

const AGENT = join(packageRoot, 'dist', 'lab-agent.js');
/** A lab may run hundreds, so each gets a small heap and few threads. */
const SMALL = ['--max-semi-space-size=2', '--v8-pool-size=1'];

export class Agent {
  private readonly child: ChildProcess;
  private readonly ended: Promise<[AgentReply]>;

  constructor(private readonly host: Host) {
    this.child = host.spawn([process.execPath, ...SMALL, AGENT], {
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      // Node reads these certificates at every start, which takes longer than all the rest.
      env: { NODE_EXTRA_CA_CERTS: undefined },
    });
    let complaint = '';
    this.child.stderr?.on('data', (text) => {
      complaint += text;
    });
    this.ended = once(this.child, 'close').then(() => [{ error: complaint.trim() || 'its process ended' }]);
  }

  /** Takes one request at a time. */
  async ask(request: AgentRequest, server?: Server): Promise<unknown> {
    this.child.send(request, server, () => {});
    const [reply]: AgentReply[] = await Promise.race([once(this.child, 'message'), this.ended]);
    if (reply.error !== undefined) throw new UserError(`Lab host ${this.host.name}: ${reply.error}`);
    return reply.result;
  }

  async kill(): Promise<void> {
    this.child.kill('SIGKILL');
    await exitStatus(this.child);
  }
}
