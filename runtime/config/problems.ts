import { grouped, limits } from '../../core/config/limits.ts';
import type { Config, KeyPath, Problem, Report as Reporter } from '../../core/config/model.ts';
import { UserError } from '../../platform/errors.ts';
import { oneLine, show, suggestion } from '../../platform/wording.ts';

/** Such as `vips.www.pools[0]`. */
export function formatPath(path: KeyPath): string {
  const steps = path.map((step, i) => {
    if (typeof step === 'number') return `[${step}]`;
    if (!/^[A-Za-z_$][\w$-]{0,79}$/.test(step)) return `[${show(step)}]`;
    return i === 0 ? step : `.${step}`;
  });
  return steps.join('');
}

/** One line: the file, the key path, what is wrong and how to mend it. */
export function formatProblem(file: string, problem: Problem): string {
  return oneLine([file, formatPath(problem.path), problem.message].filter(Boolean).join(': '));
}

/** The parts of a refused config that were valid: enough for plugins to check, never to serve. */
export interface PartialConfig {
  readonly config: Config;
  readonly pluginPaths: ReadonlyMap<string, KeyPath>;
}

export class ConfigError extends UserError {
  override name = 'ConfigError';
  readonly file: string;
  readonly problems: readonly Problem[];
  readonly partial?: PartialConfig;

  constructor(file: string, problems: readonly Problem[], partial?: PartialConfig) {
    super(problems.map((problem) => formatProblem(file, problem)).join('\n'));
    this.file = file;
    this.problems = problems;
    // Not enumerable, so that a logged error does not carry the config and its secrets.
    Object.defineProperty(this, 'partial', { value: partial, enumerable: false });
  }
}

/** A fault in a file as a whole, or at one line of it. */
export function fileError(file: string, message: string, line?: number): ConfigError {
  return new ConfigError(line === undefined ? file : `${file}:${line}`, [{ path: [], message }]);
}

/** Collects problems, each once, and no more than `limits.errors` of a kind. */
export class Report implements Reporter {
  readonly errors: Problem[] = [];
  readonly warnings: Problem[] = [];
  readonly #seen = new Set<string>();

  error(path: KeyPath, message: string): void {
    this.#add(this.errors, 'errors', { path, message });
  }

  warn(path: KeyPath, message: string): void {
    this.#add(this.warnings, 'warnings', { path, message });
  }

  /** Reports a reference to a pool, VIP or the like that does not exist. */
  missing(path: KeyPath, kind: string, name: string, known: ReadonlyMap<string, unknown>): void {
    // Each suggestion reads every name, so a large config gets them for its first errors alone.
    const affordable = this.errors.length * known.size < 500_000;
    const advice =
      affordable && known.size > 0 ? suggestion(name, known.keys()) : 'Define it, or remove this';
    this.error(path, `no ${kind} named ${show(name)}. ${advice}`);
  }

  /** Throws a `ConfigError` if there is any error. */
  throwErrors(file: string, partial?: PartialConfig): void {
    if (this.errors.length > 0) throw new ConfigError(file, this.errors, partial);
  }

  #add(list: Problem[], kind: string, problem: Problem): void {
    if (list.length > limits.errors) return;
    const key = formatProblem(kind, problem);
    if (this.#seen.has(key)) return;
    this.#seen.add(key);
    const last = { path: [], message: `only the first ${grouped(limits.errors)} ${kind} are listed` };
    list.push(list.length < limits.errors ? problem : last);
  }
}

/** A report that throws as soon as reading on would be wasted work. */
export class Reading extends Report {
  readonly #file: string;

  constructor(file: string) {
    super();
    this.#file = file;
  }

  override error(path: KeyPath, message: string): void {
    super.error(path, message);
    if (this.errors.length > limits.errors) this.throwErrors(this.#file);
  }

  /** Throws if a count is past its limit. */
  limit(path: KeyPath, count: number, most: number, what: string, advice = 'Split the config'): void {
    if (count <= most) return;
    this.error(path, `past the limit of ${grouped(most)} ${what}. ${advice}`);
    this.throwErrors(this.#file);
  }
}
