import type { LabPart } from 'maglev-lb';

export const lab: LabPart = () => import('./lab/peering.ts');
