// Finds the route for a request's path, in which a segment such as `:id` stands for any one segment.
import { AsyncResource } from 'node:async_hooks';
import { type Log, UserError } from 'maglev-lb';
import { type AdminRoute, HttpError } from './routes.ts';

const PARAMETER = /^(?::([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})$/;
/** What other routers read as a pattern, and what is never part of a path. */
const UNSUPPORTED = /^:|[{}*?#]/;

/** A segment is either fixed text, decoded, or a parameter's name. */
type Segment = { readonly text: string } | { readonly parameter: string };

export interface Entry {
  readonly route: AdminRoute;
  readonly segments: readonly Segment[];
  /** It answers a client that has no token, on any address. */
  readonly isOpen: boolean;
  /** The route's handler, which runs in the async context of the plugin that added it. */
  readonly handle: AdminRoute['handle'];
}

function decode(segment: string): string | undefined {
  try {
    return decodeURIComponent(segment);
  } catch {
    return undefined;
  }
}

/** A path that is no pattern of ours is taken as plain text, and `warn` hears why. */
function segmentsOf(path: string, warn: (fault: string) => void): Segment[] {
  if (!path.startsWith('/')) warn('can never match, as it does not start with "/"');
  const seen = new Set<string>();
  return path.split('/').map((segment) => {
    const [, afterColon, inBraces] = PARAMETER.exec(segment) ?? [];
    const parameter = afterColon ?? inBraces;
    if (parameter === undefined) {
      if (UNSUPPORTED.test(segment))
        warn(`takes ${JSON.stringify(segment)} as plain text. A parameter is a whole segment, such as ":id"`);
      return { text: decode(segment) ?? segment };
    }
    if (seen.has(parameter)) warn(`has two parameters named "${parameter}", and the later counts`);
    seen.add(parameter);
    return { parameter };
  });
}

/** Equal for two paths that match the same requests. */
function shapeOf(segments: readonly Segment[]): string {
  return JSON.stringify(segments.map((segment) => ('text' in segment ? segment.text : null)));
}

/** Sorts fixed text ahead of a parameter, from the left. */
function rankOf({ segments }: Entry): string {
  return segments.map((segment) => Number('parameter' in segment)).join('');
}

export function parameterNames({ segments }: Entry): string[] {
  return segments.flatMap((segment) => ('parameter' in segment ? segment.parameter : []));
}

/** The path as OpenAPI writes it, such as `/api/acl/{id}`. */
export function templateOf({ route }: Entry): string {
  return route.path.replace(/\/:(\w+)/g, '/{$1}');
}

/** The decoded parameters in a path that the entry matches. */
export function parametersIn(path: string, { segments }: Entry): Record<string, string> {
  const given = path.split('/');
  return Object.fromEntries(
    segments.flatMap((segment, i) => {
      if ('text' in segment) return [];
      const value = decode(given[i]);
      if (value !== undefined) return [[segment.parameter, value]];
      const problem = { path: segment.parameter, message: 'is not percent-encoded UTF-8' };
      throw new HttpError(400, `${problem.path}: ${problem.message}`, [problem]);
    }),
  );
}

export class RouteTable {
  readonly entries: Entry[] = [];

  constructor(private readonly log: Log) {}

  add(route: AdminRoute, { isOpen = false } = {}): void {
    const name = `the admin route ${route.method} ${route.path}`;
    if (!/^(?!HEAD$)[A-Z]+$/.test(route.method))
      throw new UserError(`${name} must have the method GET, POST, PUT or DELETE`);
    if (route.method !== 'GET' && !route.token) throw new UserError(`${name} must need the token`);
    const segments = segmentsOf(route.path, (fault) => this.log.warn(`${name} ${fault}`));
    const isSame = (other: Entry): boolean =>
      other.route.method === route.method && shapeOf(other.segments) === shapeOf(segments);
    if (this.entries.some(isSame)) throw new UserError(`${name} is taken. Choose another path`);
    const handle: Entry['handle'] = AsyncResource.bind((request) => route.handle(request));
    this.entries.push({ route, segments, isOpen, handle });
  }

  /** The routes of every method that match a path, the most exact first. */
  at(path: string): Entry[] {
    const given = path.split('/').map((segment) => decode(segment) ?? segment);
    const matches = ({ segments }: Entry): boolean =>
      segments.length === given.length &&
      segments.every((segment, i) => ('text' in segment ? segment.text === given[i] : given[i] !== ''));
    return this.entries
      .filter(matches)
      .sort((a, b) => Number(rankOf(a) > rankOf(b)) - Number(rankOf(a) < rankOf(b)));
  }
}
