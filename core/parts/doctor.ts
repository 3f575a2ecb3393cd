// What a plugin adds to `maglev doctor`.

export type DoctorPart = () => Promise<unknown>;
