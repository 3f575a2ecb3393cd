// Just enough of an assembler for our XDP program. The encoding is that of RFC 9669, little-endian.

export enum Register {
  r0 = 0,
  r1 = 1,
  r2 = 2,
  r3 = 3,
  r4 = 4,
  r6 = 6,
  r7 = 7,
  r8 = 8,
  r9 = 9,
  stack = 10,
}

export type Operand = Register | { readonly value: number };
export type Width = 1 | 2 | 4 | 8;

interface Instruction {
  readonly code: number;
  readonly to?: number;
  readonly from?: number;
  /** A number, or the label that a jump goes to. */
  readonly offset?: number | string;
  readonly value?: number;
}

/** An instruction, or a label for the next one. */
export type Line = Instruction | string;

enum Class {
  wide = 0x18,
  load = 0x61,
  storeValue = 0x62,
  store = 0x63,
  jump = 0x05,
  arithmetic = 0x07,
}
const FROM_REGISTER = 0x08;
const WIDTHS = { 1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18 } as const;
const OPERATIONS = { '+=': 0x00, '&=': 0x50, '<<=': 0x60, '=': 0xb0 } as const;
const TESTS = { '==': 0x10, '>': 0x20, '&': 0x40, '!=': 0x50, '<': 0xa0 } as const;
const CALL = 0x80;
const EXIT = 0x90;
const MAP_BY_FD = 1;
const INSTRUCTION_BYTES = 8;

export const constant = (value: number): Operand => ({ value });

function withOperand(code: number, to: Register, operand: Operand): Instruction {
  return typeof operand === 'object'
    ? { code, to, ...operand }
    : { code: code | FROM_REGISTER, to, from: operand };
}

export function compute(to: Register, operation: keyof typeof OPERATIONS, operand: Operand): Line {
  return withOperand(Class.arithmetic | OPERATIONS[operation], to, operand);
}

export function load(width: Width, to: Register, from: Register, offset: number): Line {
  return { code: Class.load | WIDTHS[width], to, from, offset };
}

export function store(width: Width, to: Register, offset: number, operand: Operand): Line {
  return typeof operand === 'object'
    ? { code: Class.storeValue | WIDTHS[width], to, offset, ...operand }
    : { code: Class.store | WIDTHS[width], to, offset, from: operand };
}

export function loadMap(to: Register, fd: number): Line[] {
  return [{ code: Class.wide, to, from: MAP_BY_FD, value: fd }, { code: 0 }];
}

export function jumpIf(left: Register, test: keyof typeof TESTS, right: Operand, label: string): Line {
  return { ...withOperand(Class.jump | TESTS[test], left, right), offset: label };
}

export const jump = (label: string): Line => ({ code: Class.jump, offset: label });
export const call = (helper: number): Line => ({ code: Class.jump | CALL, value: helper });
export const exit: Line = { code: Class.jump | EXIT };

export function assemble(lines: readonly Line[]): Uint8Array {
  const labels = new Map<string, number>();
  const instructions: Instruction[] = [];
  for (const line of lines) {
    if (typeof line === 'string') labels.set(line, instructions.length);
    else instructions.push(line);
  }
  const bytes = Buffer.alloc(INSTRUCTION_BYTES * instructions.length);
  instructions.forEach(({ code, to = 0, from = 0, offset = 0, value = 0 }, index) => {
    const distance = typeof offset === 'string' ? (labels.get(offset) ?? Number.NaN) - index - 1 : offset;
    if (Number.isNaN(distance)) throw new Error(`no label "${offset}"`);
    const at = INSTRUCTION_BYTES * index;
    bytes.set([code, (from << 4) | to], at);
    bytes.writeInt16LE(distance, at + 2);
    bytes.writeInt32LE(value, at + 4);
  });
  return bytes;
}
