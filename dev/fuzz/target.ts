/** A sequence of steps, such as packets or messages. Each target says what their bytes mean. */
export type Input = readonly Buffer[];

export interface Target {
  readonly seeds: readonly Input[];
  /** Inputs that run once, and are not mutated. */
  readonly fixed?: readonly Input[];
  /** The most bytes in a step. */
  readonly longest: number;
  /** Mends the lengths, checksums and signatures of a mutated step in place, so that it gets past them. */
  repair?(step: Buffer, input: Input): void;
  /** Throws if the input breaks an invariant. It must not change the input. */
  run(input: Input): void | Promise<void>;
}

/** One line of hexadecimal a step. */
export function formatInput(input: Input): string {
  return input.map((step) => `${step.toString('hex')}\n`).join('');
}

export function parseInput(text: string): Input {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => Buffer.from(line.trim(), 'hex'));
}

/** A step that starts with a byte of control. */
export function step(control: number, ...parts: readonly Uint8Array[]): Buffer {
  return Buffer.concat([Uint8Array.of(control), ...parts]);
}

/** The bytes cut off at every length, and repaired: this finds a read that comes before its check of the length. */
export function cutsOf(bytes: Buffer, repair: (cut: Buffer) => void): Buffer[] {
  return Array.from(bytes, (_, length) => {
    const cut = Buffer.from(bytes.subarray(0, length));
    repair(cut);
    return cut;
  });
}

export function piecesOf(bytes: Buffer, size: number): Buffer[] {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
    bytes.subarray(i * size, (i + 1) * size),
  );
}
