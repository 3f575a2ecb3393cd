import { packetTarget } from '../packet-target.ts';

export const target = await packetTarget([
  { threads: 'one' },
  { threads: 'several' },
  { threads: 'steered' },
]);
