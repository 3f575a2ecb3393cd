import type { DoctorPart } from 'maglev-lb';

export const doctor: DoctorPart = () => import('./host-checks.ts');
