// The lab's end of the program in agent/.
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import type { Server } from 'node:net';
import { join } from 'node:path';
import { UserError } from '../platform/errors.ts';
import { packageRoot } from '../platform/package-root.ts';
import type { AgentReply, AgentRequest } from './agent/main.ts';
import { exitStatus, type Host } from './host.ts';

const AGENT = join(packageRoot, 'dist', 'lab-agent.js');

export class Agent {
  private readonly child: ChildProcess;
  private readonly ended: Promise<[AgentReply]>;
  private last: Promise<unknown> = Promise.resolve();

  constructor(host: Host) {
    this.child = host.spawn([process.execPath, AGENT], {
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

  /** Requests run one after another. */
  ask(request: AgentRequest, server?: Server): Promise<unknown> {
    const send = async (): Promise<unknown> => {
      this.child.send(request, server, () => {});
      const [reply]: AgentReply[] = await Promise.race([once(this.child, 'message'), this.ended]);
      if (reply.error !== undefined) throw new UserError(`The lab's servers failed: ${reply.error}`);
      return reply.result;
    };
    this.last = this.last.then(send, send);
    return this.last;
  }

  async kill(): Promise<void> {
    this.child.kill('SIGKILL');
    await exitStatus(this.child);
  }
}
