// What the first release wrote still opens. See release/README.md.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startSite } from '../../../../dev/test/support/release.ts';
import { parseConfigText } from '../../../../runtime/config/text.ts';

test("the release's offload plan is made again from its inputs, and a config that holds it keeps it", async () => {
  const site = await startSite(join(import.meta.dirname, 'release'));
  const released = JSON.parse(site.read('offload-plan.json'));
  const switches = ['spine-1', 'spine-2'].map((name, i) => ({
    name,
    address: `192.0.2.${i + 1}`,
    bgp: { asn: 65_001 },
  }));
  const options = { asn: 65_000, switches, assignment: released.assignment };
  const config = {
    ...parseConfigText(site.read('offload.config.yaml')),
    plugins: [{ use: 'offload', options }],
  };
  writeFileSync(site.path('planned.json'), JSON.stringify(config));

  const inputs = ['--topology', 'topology.yaml', '--traffic', 'traffic.yaml', '--json'];
  const planFor = async (file) => JSON.parse(await site.maglev('offload', 'plan', file, ...inputs));
  const [fresh, kept] = await Promise.all(['offload.config.yaml', 'planned.json'].map(planFor));
  expect(fresh).toMatchObject(released);
  expect(kept).toMatchObject({
    ...released,
    vips: released.vips.map((vip) => ({ ...vip, was: vip.switch })),
  });
});
