import type { Input } from './target.ts';

enum Word {
  executions = 0,
  steps = 1,
  lengths = 2,
  end = 1024,
}

/** The running input in shared memory, where the main thread finds it if the worker hangs or dies. */
export class SharedInput {
  private readonly words: Int32Array;
  private readonly bytes: Buffer;

  constructor(readonly memory: SharedArrayBuffer = new SharedArrayBuffer(2 ** 22)) {
    this.words = new Int32Array(memory, 0, Word.end);
    this.bytes = Buffer.from(memory, this.words.byteLength);
  }

  get executions(): number {
    return Atomics.load(this.words, Word.executions);
  }

  write(input: Input): void {
    let at = 0;
    for (const [i, step] of input.entries()) {
      this.words[Word.lengths + i] = step.length;
      at += step.copy(this.bytes, at);
    }
    this.words[Word.steps] = input.length;
    Atomics.add(this.words, Word.executions, 1);
  }

  read(): Input {
    let end = 0;
    return Array.from(this.words.subarray(Word.lengths, Word.lengths + this.words[Word.steps]), (length) => {
      end += length;
      return Buffer.from(this.bytes.subarray(end - length, end));
    });
  }
}
