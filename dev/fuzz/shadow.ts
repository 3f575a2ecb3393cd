// Checks each access to packet memory as it happens, as AddressSanitizer and MemorySanitizer do for C.
import { PacketBatch } from '../../core/forward/batch.ts';
import type { MemoryPool } from '../../runtime/offline/memory-pool.ts';

/** What may be done with a byte. */
enum Access {
  /** Its buffer is free, or lies between two that are lent. */
  none = 0,
  /** It is in a lent buffer, and holds what an earlier packet left. */
  write = 1,
  /** It arrived in the frame, or has been written since. */
  read = 2,
}

const shadows = new WeakMap<ArrayBufferLike, Shadow>();

export class Shadow {
  /** How many buffers the pipeline has. */
  lent = 0;
  private readonly access: Uint8Array;

  /** Takes over a pool that has lent nothing yet. */
  constructor(private readonly pool: MemoryPool) {
    const { bufferBytes, bytes } = pool;
    const access = new Uint8Array(bytes.length);
    this.access = access;
    shadows.set(pool.memory, this);
    const [allocate, free, load] = [pool.allocate.bind(pool), pool.free.bind(pool), bytes.set.bind(bytes)];
    pool.allocate = () => {
      let buffer = allocate();
      // Every other buffer is kept back for good, so that no overrun lands in a neighbour.
      while (buffer % (2 * bufferBytes) === 0) buffer = allocate();
      if (buffer < 0) return buffer;
      access.fill(Access.write, buffer, buffer + bufferBytes);
      this.lent++;
      return buffer;
    };
    pool.free = (buffer) => {
      free(buffer);
      access.fill(Access.none, buffer, buffer + bufferBytes);
      this.lent--;
    };
    bytes.set = (frame, at = 0) => {
      this.write(at, frame.length);
      load(frame, at);
    };
  }

  read(at: number, length: number): void {
    this.require(Access.read, at, length);
  }

  write(at: number, length: number): void {
    this.require(Access.write, at, length);
    this.access.fill(Access.read, at, at + length);
  }

  private require(needed: Access, at: number, length: number): void {
    const { bufferBytes, headroom } = this.pool;
    for (let byte = at; !(byte >= at + length); byte++) {
      if (this.access[byte] >= needed) continue;
      const where = `at ${(byte % bufferBytes) - headroom} from where a frame starts`;
      throw new Error(`a ${Access[needed]} outside the packet, ${where}`);
    }
  }
}

function shadowOf({ buffer }: ArrayBufferView): Shadow {
  return shadows.get(buffer) as Shadow;
}

function watchView(view: DataView): DataView {
  for (const name of Object.getOwnPropertyNames(DataView.prototype)) {
    const [, verb, bits] = /^([gs]et)\D+(\d+)$/.exec(name) ?? [];
    if (!verb) continue;
    const method = Reflect.get(view, name).bind(view);
    const check = verb === 'get' ? 'read' : 'write';
    Reflect.set(view, name, (at: number, ...rest: unknown[]) => {
      shadowOf(view)[check](at, Number(bits) / 8);
      return method(at, ...rest);
    });
  }
  return view;
}

function watchBytes(bytes: Uint8Array): Uint8Array {
  const members: Pick<Uint8Array, 'length' | 'copyWithin' | 'fill'> = {
    length: bytes.length,
    copyWithin(to, start, end = bytes.length) {
      shadowOf(bytes).read(start, end - start);
      shadowOf(bytes).write(to, end - start);
      return bytes.copyWithin(to, start, end);
    },
    fill(value, start = 0, end = bytes.length) {
      shadowOf(bytes).write(start, end - start);
      return bytes.fill(value, start, end);
    },
  };
  return new Proxy(bytes, {
    get(_, key: string) {
      if (key in members) return Reflect.get(members, key);
      if (key in Uint8Array.prototype)
        throw new Error(`dev/fuzz/shadow.ts cannot watch bytes.${key}. Add it`);
      shadowOf(bytes).read(Number(key), 1);
      return bytes[Number(key)];
    },
    set(_, key: string, value: number) {
      shadowOf(bytes).write(Number(key), 1);
      bytes[Number(key)] = value;
      return true;
    },
  });
}

/** Has every batch that is made from now on watch one of its views, before any tap can take hold of it. */
function intercept<View>(name: 'bytes' | 'view', watch: (view: View) => View): void {
  Object.defineProperty(PacketBatch.prototype, name, {
    set(view: View) {
      Object.defineProperty(this, name, { value: watch(view) });
    },
  });
}

intercept('bytes', watchBytes);
intercept('view', watchView);
