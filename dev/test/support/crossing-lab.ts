// A lab for the diagnostic commands. The router sends the VIPs to "front", beside which stands "side".
// Neither has a backend for DNS, so that crosses to the cluster "far".
import { commandPath } from '../../../platform/package-root.ts';
import { folder, url, writeConfig } from '../lab-support.ts';

export const [WWW, WWW6, DNS, FAR] = ['203.0.113.10', '2001:db8:f::10', '203.0.113.53', '203.0.113.153'];
export const SOURCES = { front: '192.0.2.11', side: '192.0.2.12', far: '192.0.2.13' };
const ROUTES = { front: [WWW, WWW6, DNS], side: [], far: [FAR] };
export const env = { MAGLEV_ADMIN_TOKEN: 'a-token' };

/** One of the three clusters, with further plugins and variables. */
export function cluster(name, plugins = [], more = {}) {
  const web = { port: 80, protocol: 'tcp', pools: ['web'] };
  const dns = { port: 53, protocol: 'udp', fragments: true };
  const config = writeConfig(name, {
    source: [SOURCES[name]],
    pools: {
      web: { backends: ['198.51.100.1', { address: '198.51.100.2', name: 'second' }] },
      none: { backends: [] },
    },
    vips: {
      www: { address: WWW, ...web },
      www6: { address: WWW6, ...web },
      dns: {
        address: DNS,
        ...dns,
        ...(name === 'far' ? { pools: ['web'] } : { pools: ['none'], fallback: FAR }),
      },
      ...(name === 'far' && { entry: { address: FAR, ...dns, pools: ['web'] } }),
    },
    plugins: [
      { use: 'admin' },
      { use: 'conntrack', options: { capacity: 1000 } },
      { use: 'tunnels', options: { accept: '192.0.2.0/24' } },
      ...plugins,
    ],
  });
  return { config, routes: ROUTES[name], balancers: [{ env: { ...env, ...more } }] };
}

export const command = (line) => [process.execPath, commandPath, ...line.split(' ')];
export const maglev = (host, line, more = {}) =>
  host.run(command(line), { env: { ...env, ...more }, cwd: folder });
export const curlFrom = (host, address, port) =>
  host.exec(['curl', '-sg', '--local-port', `${port}`, url(address)]);
