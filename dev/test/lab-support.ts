// What tests in the lab share: config files, connections that stay open, and captures.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { Agent, get } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, vi } from 'vitest';
import type { LabBalancer } from '../../lab/balancer.ts';
import type { Lab } from '../../lab/lab.ts';
import { writeSettled } from './support/settled-file.ts';

export const EXAMPLE = {
  config: join(import.meta.dirname, '../..', 'maglev.config.ts'),
  vips: ['203.0.113.10', '2001:db8:f::10'],
  backends: ['198.51.100.1', '198.51.100.2', '2001:db8:b::1', '2001:db8:b::2'],
};

export const folder = mkdtempSync(join(tmpdir(), 'maglev-lab-test-'));
afterAll(() => rmSync(folder, { recursive: true, force: true }));

/** Writes a config, given as data or as a script, and gives its path. */
export function writeConfig(name: string, config: object | string): string {
  const isScript = typeof config === 'string';
  const path = join(folder, `${name}.${isScript ? 'ts' : 'json'}`);
  writeSettled(path, isScript ? config : JSON.stringify(config));
  return path;
}

export function url(address: string, port = 80, path = '/'): string {
  return `http://${address.includes(':') ? `[${address}]` : address}:${port}${path}`;
}

export function until<Value>(condition: () => Value | Promise<Value>): Promise<Value> {
  return vi.waitFor(condition, { timeout: 20_000, interval: 20 });
}

/** One TCP connection from the client. Each `ask` gives the backend that answered, and throws if it broke. */
export async function openConnection(lab: Lab, address: string, port = 80) {
  const target = { host: '127.0.0.1', port: await lab.expose(lab.client, port, address) };
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  let asked = 0;
  const ask = async (): Promise<string> => {
    const request = get({ ...target, agent, signal: AbortSignal.timeout(20_000) });
    const [response] = await once(request, 'response');
    await once(response.resume(), 'end');
    if (asked++ > 0 && !request.reusedSocket) throw new Error('The connection was closed');
    return response.headers['x-backend'];
  };
  return { backend: await ask(), ask };
}

/** Captures what a balancer's host sends during `action`. The result reads it through a tshark filter. */
export async function captureSent(lab: Lab, balancer: LabBalancer, action: () => Promise<unknown>) {
  const dumpcap = lab.router.spawn(['dumpcap', '-q', '-i', balancer.host.name, '-f', 'inbound', '-w', '-']);
  const chunks: Buffer[] = [];
  dumpcap.stdout.on('data', (chunk) => chunks.push(chunk));
  // A marked ping shows that the capture has begun, and another that it has caught up.
  const mark = (pattern: string) =>
    until(async () => {
      await lab.router.run(['ping', '-c1', '-W1', '-p', pattern, balancer.address[4]]);
      if (!Buffer.concat(chunks).includes(pattern.repeat(4), 0, 'hex'))
        throw new Error('Nothing was captured');
    });
  await mark('0be917');
  await action();
  await mark('0e0d17');
  dumpcap.kill();
  await once(dumpcap, 'close');
  const file = join(mkdtempSync(join(folder, 'capture-')), 'sent.pcapng');
  writeFileSync(file, Buffer.concat(chunks));
  const checks = ['ip', 'tcp', 'udp'].flatMap((protocol) => ['-o', `${protocol}.check_checksum:TRUE`]);
  return (filter: string, ...fields: string[]): string[] => {
    const options = [
      '-n',
      '-r',
      file,
      ...checks,
      '-Y',
      filter,
      '-Tfields',
      ...fields.flatMap((f) => ['-e', f]),
    ];
    const output = execFileSync('tshark', options, { encoding: 'utf8', stdio: 'pipe' });
    return output.split('\n').filter(Boolean);
  };
}
