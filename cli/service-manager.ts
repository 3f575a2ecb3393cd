// What `maglev run` tells systemd. Without the variables that the unit sets, it does nothing.

import { renameSync, writeFileSync } from 'node:fs';
import { messageOf } from '../platform/errors.ts';
import { SOCK_DGRAM, Socket } from '../platform/linux/socket.ts';
import type { Log } from '../platform/log.ts';
import { escapeLines } from '../platform/wording.ts';
import type { ConfigOutcome } from '../runtime/services.ts';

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

let reloadsAsked = 0;

/**
 * A signal has no answer, so the unit's reload waits for this file. It is empty, or says why not. Only the
 * latest signal's outcome is written, since an earlier read may have missed the edit that the unit asks about.
 */
export async function reportReload(reload: Promise<ConfigOutcome>, log: Log): Promise<void> {
  const path = process.env.MAGLEV_RELOAD_RESULT;
  if (!path) return;
  const number = ++reloadsAsked;
  const outcome = await reload;
  if (number !== reloadsAsked) return;
  try {
    // Synchronous, so that no signal and no other outcome comes between the test above and the rename.
    writeFileSync(`${path}.part`, outcome.accepted ? '' : `Refused: ${escapeLines(outcome.message)}\n`);
    renameSync(`${path}.part`, path);
  } catch (error) {
    log.warn(`cannot write the reload's result: ${messageOf(error)}`);
  }
}
