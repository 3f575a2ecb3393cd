// For a plugin's doctor checks and lab parts.
export type { DoctorPart } from '../../core/parts/doctor.ts';
export type { LabPart } from '../../core/parts/lab.ts';
