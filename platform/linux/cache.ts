import {
  accessSync,
  constants,
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  rmSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { messageOf, UserError } from '../errors.ts';

const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;

/** Throws if another user could replace what is under the path. */
function assertPrivate(path: string, mayBeSticky: boolean): void {
  const { uid, mode } = statSync(path);
  // In a user namespace root's files show another owner, the same one as "/".
  if (uid !== process.geteuid?.() && uid !== statSync('/').uid) throw new Error(`another user owns ${path}`);
  if (mode & WRITABLE_BY_OTHERS && !(mayBeSticky && mode & STICKY)) {
    throw new Error(`other users can write to ${path}`);
  }
  if (path !== '/') assertPrivate(dirname(path), true);
}

/** The file's path in the folder, if the folder is private and either holds the file or can take it. */
function placeIn(folder: string, file: string): string {
  let existing = folder;
  while (!existsSync(existing)) existing = dirname(existing);
  assertPrivate(realpathSync(existing), true);
  mkdirSync(folder, { recursive: true, mode: 0o755 });
  const real = realpathSync(folder);
  assertPrivate(real, false);
  const path = join(real, file);
  if (existsSync(path)) assertPrivate(path, false);
  else accessSync(real, constants.W_OK);
  return path;
}

function placeInHome(file: string): string {
  const { XDG_CACHE_HOME, HOME } = process.env;
  const base = XDG_CACHE_HOME || join(HOME ?? '', '.cache');
  if (!isAbsolute(base)) throw new Error('there is no home folder');
  return placeIn(join(base, 'maglev-lb'), file);
}

/** Every user is 0 in a namespace of their own, so the name alone does not say whose folder it is. */
function placeInTemporary(file: string): string {
  const uid = process.geteuid?.();
  for (let attempt = 0; attempt < 16; attempt++) {
    const folder = join(tmpdir(), `maglev-lb-cache-${uid}-${attempt}`);
    if (!existsSync(folder)) mkdirSync(folder, { recursive: true, mode: 0o700 });
    if (lstatSync(folder).uid === uid) return placeIn(folder, file);
  }
  throw new Error('other users hold every name');
}

function placeForThisRun(file: string): string {
  const folder = mkdtempSync(join(tmpdir(), 'maglev-lb-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  return placeIn(folder, file);
}

/** Where a compiled file is, or should go: a place that no other user can change. */
export function cachePath(file: string): string {
  const chosen = process.env.MAGLEV_CACHE;
  const places = chosen
    ? [(name: string): string => placeIn(resolve(chosen), name)]
    : [placeInHome, placeInTemporary, placeForThisRun];
  let reason = '';
  for (const place of places) {
    try {
      return place(file);
    } catch (error) {
      reason = messageOf(error);
    }
  }
  throw new UserError(
    `Cannot keep compiled code (${reason}). Set MAGLEV_CACHE to a folder that only you can write to.`,
  );
}
