// For a plugin's doctor checks and lab parts.
export type { Delivery, DoctorContext, DoctorModule, DoctorPart, Finding } from '../../core/parts/doctor.ts';
export type { LabCluster, LabContext, LabHooks, LabHost, LabModule, LabPart } from '../../core/parts/lab.ts';
export { shellQuote } from '../../platform/shell.ts';
