import { z } from 'maglev-lb';
import { defineCheckType } from './check-type.ts';

export const tcp = defineCheckType({
  name: 'tcp',
  options: z.strictObject({}),
  canTunnel: true,
  async run(target) {
    await target.connectTcp();
  },
});
