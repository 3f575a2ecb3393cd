// What `maglev run` tells systemd. Without the variables that the unit sets, it does nothing.
import { rename, writeFile } from 'node:fs/promises';
import type { ConfigOutcome } from '../core/control/services.ts';
import { messageOf } from '../core/errors.ts';
import type { Log } from '../core/log.ts';
import { SOCK_DGRAM, Socket } from '../linux/socket.ts';

const AF_UNIX = 1;

/** As sd_notify(3) does. Node has no Unix datagram sockets of its own. */
export function notifyReady(log: Log): void {
  const path = process.env.NOTIFY_SOCKET;
  if (!path) return;
  const address = Buffer.concat([Uint8Array.of(AF_UNIX, 0), Buffer.from(path.replace(/^@/, '\0'))]);
  const socket = new Socket(AF_UNIX, SOCK_DGRAM);
  try {
    socket.send(Buffer.from('READY=1'), address);
  } catch (error) {
    log.warn(`cannot tell the service manager at ${path} that we are ready: ${messageOf(error)}`);
  } finally {
    socket.close();
  }
}

/** A signal has no answer, so the unit's reload waits for this file. It is empty, or says why not. */
export async function reportReload(outcome: ConfigOutcome, log: Log): Promise<void> {
  const path = process.env.MAGLEV_RELOAD_RESULT;
  if (!path) return;
  try {
    await writeFile(`${path}.part`, outcome.accepted ? '' : `Refused: ${outcome.message}\n`);
    await rename(`${path}.part`, path);
  } catch (error) {
    log.warn(`cannot write the reload's result: ${messageOf(error)}`);
  }
}
