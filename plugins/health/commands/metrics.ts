// A round's results in Prometheus's text format, in a file or over HTTP.
import { once } from 'node:events';
import { existsSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createServer, type Server } from 'node:http';
import { fileError, UserError } from 'maglev-lb';
import type { Result } from './round.ts';

function labelsOf({
  vip,
  address = '',
  protocol,
  port = '',
}: Omit<Result, 'port'> & { port?: number | string }): string {
  const pairs = Object.entries({ vip, address, protocol, port }).map(
    ([name, value]) => `${name}="${`${value}`.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`,
  );
  return `{${pairs.join(',')}}`;
}

function gauge(
  name: string,
  help: string,
  samples: readonly (readonly [labels: string, value: number])[],
): string {
  const lines = samples.map(([labels, value]) => `${name}${labels} ${value}\n`);
  return `# HELP ${name} ${help}\n# TYPE ${name} gauge\n${lines.join('')}`;
}

export function metricsOf(results: readonly Result[], finishedAt: number): string {
  const samples = (value: (result: Result) => number | undefined): [string, number][] =>
    results.flatMap((result) => {
      const found = value(result);
      return found === undefined ? [] : [[labelsOf(result), found]];
    });
  const success = samples(({ status }) => (status === 'skipped' ? undefined : Number(status === 'up')));
  const duration = samples(({ milliseconds }) => milliseconds && Math.round(1000 * milliseconds) / 1e6);
  const skipped = samples(({ status }) => (status === 'skipped' ? 1 : undefined));
  return [
    gauge('maglev_probe_success', 'Whether the VIP answered.', success),
    gauge('maglev_probe_duration_seconds', 'How long the answer took.', duration),
    gauge('maglev_probe_skipped', 'The VIP could not be probed.', skipped),
    gauge('maglev_probe_timestamp_seconds', 'When the last round ended.', [['', finishedAt / 1000]]),
  ].join('');
}

/** Anything but a plain file must stay, and so must the config under any of its names. */
export function mayReplace(path: string, configPath: string): boolean {
  const target = path === '-' ? '/dev/stdin' : path;
  if (!existsSync(target)) return true;
  const [file, config] = [target, configPath].map((each) => statSync(each, { bigint: true }));
  return file.isFile() && (file.dev !== config.dev || file.ino !== config.ino);
}

/** Replaces the file in one step, so that a collector never reads half of it. */
export function writeMetrics(path: string, text: string): void {
  const temporary = `${path}.${process.pid}.tmp`;
  try {
    writeFileSync(temporary, text);
    renameSync(temporary, path);
  } catch (error) {
    if (existsSync(temporary)) rmSync(temporary);
    throw fileError('write', path, error);
  }
}

/** Serves the last round. A scrape starts none. */
export async function serveMetrics(
  { host, port }: { readonly host: string; readonly port: number },
  latest: () => string | undefined,
): Promise<Server> {
  const server = createServer((request, response) => {
    const text = latest();
    response.setHeader('content-type', 'text/plain; version=0.0.4; charset=utf-8');
    if (request.url?.split('?')[0] !== '/metrics') response.writeHead(404).end('Only /metrics is here\n');
    else if (text === undefined) response.writeHead(503).end('The first round has not ended\n');
    else response.end(text);
  });
  server.maxConnections = 64;
  await once(server.setTimeout(30_000).listen(port, host), 'listening').catch(({ code }) => {
    throw new UserError(`--listen: cannot listen on port ${port} of ${host} (${code}). Choose another`);
  });
  return server;
}
