// What a plugin adds to the lab.

export type LabPart = () => Promise<unknown>;
