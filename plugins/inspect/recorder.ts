// Records what becomes of packets that a plugin picks: its half on the packet threads, and on the controller.
import { type Controller, NONE, type Pipeline } from 'maglev-lb';
import { PacketFollower } from './follower.ts';
import { GenerationNames, type Journey } from './journey.ts';
import { allocateRing, keptBytes, RecordRing, RecordWord } from './record.ts';

/** Room for some 180 records of 300 bytes. */
const RING_WORDS = 2 ** 14;
const MOST_FOLLOWED = 64;

export interface JourneyRecorderOptions {
  /** How many bytes of each IP packet to keep. */
  readonly mostBytes: number;
  /** A packet has left this thread. Its journey is lost if the reader has fallen behind. */
  onEnd(isRecorded: boolean): void;
}

/** The packet thread's half. It costs nothing while it follows no packet. */
export interface JourneyRecorder {
  follows(i: number): boolean;
  /** Follows packet `i`, once it is parsed. The reader gets `note` back. Returns false if there is no room. */
  follow(i: number, note: number): boolean;
}

/** Call it in `forward`, with the `memory` of a `JourneyReader`. */
export function recordJourneys(
  pipeline: Pipeline,
  memory: readonly Int32Array[],
  { mostBytes, onEnd }: JourneyRecorderOptions,
): JourneyRecorder {
  const { network, ipLength } = pipeline.batch;
  const ring = new RecordRing(memory[pipeline.thread]);
  const follower = new PacketFollower(pipeline, {
    capacity: MOST_FOLLOWED,
    mostBytes,
    onEnd: (words, at) => onEnd(ring.push(words, at)),
  });
  const turn = pipeline.observer((tap, first, end) => {
    follower.observe(tap, first, end);
    if (follower.isIdle) turn(false);
  });
  return {
    follows: (i) => follower.follows(i),
    follow(i, note) {
      const at = follower.follow(i, network[i], ipLength[i], mostBytes);
      if (at === NONE) return false;
      follower.words[at + RecordWord.tag] = note;
      turn(true);
      return true;
    },
  };
}

export interface RecordedJourney {
  readonly journey: Journey;
  /** The start of the IP packet, as it was when `follow` was called. */
  readonly packet: Buffer;
  readonly note: number;
}

/** The controller's half. Make it while `control` runs. */
export class JourneyReader {
  /** For the packet threads: return it from `control`. */
  readonly memory: readonly Int32Array[];
  readonly #rings: readonly RecordRing[];
  readonly #names: GenerationNames;

  constructor(controller: Controller, plugin: string) {
    this.memory = Array.from({ length: controller.threads }, () => allocateRing(RING_WORDS));
    this.#rings = this.memory.map((each) => new RecordRing(each));
    this.#names = new GenerationNames(controller, plugin);
  }

  /** The oldest journey of a thread that has not been read. */
  next(thread: number): RecordedJourney | undefined {
    const record = this.#rings[thread].shift();
    if (!record) return undefined;
    return {
      journey: this.#names.journey(record, thread),
      packet: keptBytes(record),
      note: record[RecordWord.tag],
    };
  }
}
