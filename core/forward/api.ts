// What a plugin's `forward` half sees.
export interface Pipeline {
  readonly thread: number;
}
