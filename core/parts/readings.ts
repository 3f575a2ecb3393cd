// What a plugin adds to the status, the metrics and the dashboard.
import type { z } from 'zod';

type Tone = 'good' | 'warn' | 'bad';

/** It is always shown as text, never as markup. A number gets thousands separators. */
type PanelCell = string | number | { readonly text: string; readonly tone: Tone };

interface PanelTable {
  readonly columns: readonly string[];
  /** One cell for each column. */
  readonly rows: readonly (readonly PanelCell[])[];
  /** The last column holds sentences. The dashboard's cards are narrow, so it puts them under the table. */
  readonly hasRemarks?: boolean;
  /** The headings of the columns that `maglev status` leaves out. */
  readonly dashboardOnly?: readonly string[];
  /** What the dashboard says in place of a table with no rows. */
  readonly empty?: string;
}

/** Plain data, which the dashboard draws and `maglev status` prints. */
export interface Panel {
  /** The heading of a card on the dashboard, which holds `rows` and `tables`. With none there is no card. */
  readonly title?: string;
  readonly rows?: readonly (readonly [label: string, value: PanelCell])[];
  readonly tables?: readonly PanelTable[];
  /** Figures at the top of the dashboard, each with a chart of its last minute. */
  readonly tiles?: readonly { readonly title: string; readonly value: number; readonly unit: string }[];
  /** Words beside a VIP's state on the dashboard. `hint` shows while the pointer rests on them. */
  readonly badges?: readonly { readonly vip: string; readonly text: string; readonly hint?: string }[];
  /** Sentences above everything else on the dashboard. */
  readonly notices?: readonly { readonly text: string; readonly tone: Tone }[];
}

export interface MetricFamily {
  /** The whole name. Prometheus gets a counter's with `_total` after it. */
  readonly name: string;
  readonly kind: 'counter' | 'gauge';
  readonly help: string;
  /** One with no value is left out. True is 1, and false is 0. */
  readonly series: Iterable<{
    readonly labels?: Readonly<Record<string, string>>;
    readonly value: number | boolean | undefined;
  }>;
  /** It has a series only while something is wrong, and is described even when it has none. */
  readonly isSparse?: boolean;
}

/** What a plugin knows of a backend. */
export interface BackendFinding {
  readonly health: 'up' | 'down' | 'pending';
  readonly reason?: string;
  /** The check that gave the reason. */
  readonly check?: { readonly type: string; readonly port: number };
  /** When `health` last changed, in milliseconds since 1970. */
  readonly since?: number;
}

/** What a plugin knows of a VIP that serves, but not as it should. */
export interface VipFinding {
  readonly state: string;
  readonly reason: string;
  /** How many of its backends are up, if some that take new flows are not. */
  readonly up?: number;
}

/** Each reader runs on the main thread whenever someone asks, and must answer at once. None changes any packet. */
export interface Readings {
  /** The field of /api/status that has the plugin's name. `schema` describes it in the OpenAPI document. */
  readonly status?: { readonly schema?: z.ZodType; read(): unknown };
  metrics?(): readonly MetricFamily[];
  panel?(): Panel | undefined;
  /** By canonical address, for one VIP or else for all. Of several plugins' findings, the worst counts. */
  backend?(address: string, vipName?: string): BackendFinding | undefined;
  /** `states` lists each state that `read` can give. Of several plugins' findings, the first counts. */
  readonly vip?: { readonly states: readonly string[]; read(name: string): VipFinding | undefined };
  /** The drop reasons that lose no client's packet. */
  readonly harmlessDrops?: readonly string[];
}
