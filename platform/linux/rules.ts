// The kernel's policy routing rules that are ours. Each sends some packets to a routing table.
import type { Family } from '../address.ts';
import {
  attribute,
  dump,
  familyOf,
  ignoring,
  NLM_F_CREATE,
  NLM_F_EXCL,
  readAttributes,
  request,
} from './netlink.ts';
import { OUR_PROTOCOL } from './routes.ts';
import { domainOf } from './socket.ts';

const RTM_NEWRULE = 32;
const RTM_DELRULE = 33;
const RTM_GETRULE = 34;
const RULE_HEADER = 12;
const FR_ACT_TO_TBL = 1;
const FRA_IIFNAME = 3;
const FRA_PRIORITY = 6;
const FRA_FWMARK = 10;
const FRA_TABLE = 15;
const FRA_PROTOCOL = 21;

export interface Rule {
  readonly family: Family;
  readonly priority: number;
  readonly table: number;
  /** Only packets that arrive on the interface of this name. */
  readonly from?: string;
  /** Only packets with this mark. */
  readonly mark?: number;
}

function describe({ family, priority, table, from, mark }: Rule): Buffer[] {
  return [
    Buffer.concat([Buffer.of(domainOf(family), 0, 0, 0, 0, 0, 0, FR_ACT_TO_TBL)], RULE_HEADER),
    attribute(FRA_PRIORITY, priority),
    attribute(FRA_TABLE, table),
    attribute(FRA_PROTOCOL, Uint8Array.of(OUR_PROTOCOL)),
    ...(from === undefined ? [] : [attribute(FRA_IIFNAME, from)]),
    ...(mark === undefined ? [] : [attribute(FRA_FWMARK, mark)]),
  ];
}

export function addRule(rule: Rule): void {
  ignoring(['EEXIST'], () => request(RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, ...describe(rule)));
}

/** A key that is left out matches any value. */
export function deleteRule(rule: Rule): void {
  ignoring(['ENOENT'], () => request(RTM_DELRULE, 0, ...describe(rule)));
}

/** The rules of every balancer, living or dead, without `from` and `mark`. */
export function ourRules(): Rule[] {
  return [...dump(RTM_GETRULE, Buffer.alloc(RULE_HEADER))].flatMap(({ body }) => {
    const family = familyOf(body[0]);
    const attributes = readAttributes(body, RULE_HEADER);
    const [priority, table] = [FRA_PRIORITY, FRA_TABLE].map(
      (key) => attributes.get(key)?.readUInt32LE() ?? 0,
    );
    return family && attributes.get(FRA_PROTOCOL)?.[0] === OUR_PROTOCOL ? [{ family, priority, table }] : [];
  });
}
