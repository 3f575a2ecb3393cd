import { createHash } from 'node:crypto';
import type { Build, Member } from 'maglev-lb';
import { contenderOf, inTurnOrder, TableFill } from './table.ts';

/** Tables of all sizes share pages of this many slots, so that a generation names a few arrays and not thousands. */
const PAGE_SLOTS = 1 << 22;

export interface Table {
  readonly page: number;
  readonly start: number;
  readonly size: number;
}

async function mapPaced<Value>(
  build: Build,
  members: readonly Member[],
  make: (member: Member) => Value,
): Promise<Value[]> {
  const values: Value[] = [];
  for (const member of members) if (values.push(make(member)) % 1024 === 0) await build.pace();
  return values;
}

function activeIn(members: readonly Member[]): Member[] {
  return members.filter(({ weight }) => weight > 0);
}

/** All that a table of a given size depends on. */
async function contentOf(build: Build, members: readonly Member[]): Promise<string> {
  const describe = ({ address, weight, name }: Member): string =>
    `${build.backendId(address)} ${weight} ${name.length} ${name}`;
  return (await mapPaced(build, activeIn(members), describe)).join(' ');
}

const dryContents = new WeakMap<readonly Member[], string>();

/** An empty table holds no ids, so the shards that share a list can share the work of telling it from others. */
function dryContentOf(members: readonly Member[]): string {
  let content = dryContents.get(members);
  if (content === undefined) {
    const parts = activeIn(members).map(({ address, weight, name }) => [address.text, weight, name]);
    content = createHash('sha256').update(JSON.stringify(parts)).digest('base64');
    dryContents.set(members, content);
  }
  return content;
}

/** Builds each distinct table once, and keeps it for as long as generations use it. */
export class TableStore {
  readonly pages: Int32Array[] = [];
  /** How many tables have been filled, and the time that took. */
  builds = 0;
  buildSeconds = 0;
  /** If set, tables get their space and stay empty. */
  isDryRun = false;

  /** Slots left in the last page. */
  private room = 0;
  private readonly byContent = new Map<string, Table>();
  private readonly spare = new Map<number, Table[]>();
  /** For the latest build alone. */
  private current = { build: 0, used: new Set<Table>(), byMembers: new Map<readonly Member[], Table[]>() };

  constructor(private readonly allocate: (length: number) => Int32Array) {}

  /** The table of backend ids for these members, of whom one at least has a weight. */
  async tableFor(build: Build, members: readonly Member[], size: number): Promise<Table> {
    if (this.current.build !== build.number)
      this.current = { build: build.number, used: new Set(), byMembers: new Map() };
    const { used, byMembers } = this.current;
    const known = byMembers.get(members) ?? [];
    let table = known.find((each) => each.size === size);
    if (table) return table;

    const content = `${size} ${await (this.isDryRun ? dryContentOf(members) : contentOf(build, members))}`;
    table = this.byContent.get(content) ?? (await this.fill(build, members, size));
    this.byContent.set(content, table);
    byMembers.set(members, [...known, table]);
    used.add(table);
    return table;
  }

  /** The packet threads have left every generation before this one. */
  keepOnly(build: Build): void {
    for (const [content, table] of this.byContent) {
      if (this.current.build === build.number && this.current.used.has(table)) continue;
      this.byContent.delete(content);
      this.spare.get(table.size)?.push(table);
    }
  }

  private async fill(build: Build, members: readonly Member[], size: number): Promise<Table> {
    const began = performance.now();
    const table = this.takeSpace(size);
    if (this.isDryRun) return table;
    const slots = this.pages[table.page].subarray(table.start, table.start + size);
    const contenders = await mapPaced(build, inTurnOrder(activeIn(members)), (member) =>
      contenderOf(member, size, build.backendId(member.address)),
    );
    const fill = new TableFill(slots, contenders);
    while (!fill.advance()) await build.pace();
    this.builds++;
    this.buildSeconds += (performance.now() - began) / 1000;
    return table;
  }

  private takeSpace(size: number): Table {
    const spare = this.spare.get(size) ?? [];
    this.spare.set(size, spare);
    const used = spare.pop();
    if (used) return used;
    if (size > this.room) {
      const length = Math.max(size, PAGE_SLOTS);
      this.pages.push(this.allocate(length));
      this.room = length;
    }
    const page = this.pages.length - 1;
    const start = this.pages[page].length - this.room;
    this.room -= size;
    return { page, start, size };
  }
}
