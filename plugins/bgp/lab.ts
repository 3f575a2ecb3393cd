import type { LabPart } from 'maglev-lb';

export const lab: LabPart | undefined = undefined;
