export { conntrack } from './conntrack/index.ts';
export { maglev } from './maglev/index.ts';
export { vipMatch } from './vip-match/index.ts';
