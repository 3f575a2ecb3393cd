import { type Config, configKey, schemas, type Vip } from 'maglev-lb';

declare module 'maglev-lb' {
  interface VipKeys {
    /** Takes no new TCP connection. */
    closed?: boolean;
  }
}

export const isClosed = configKey('vip', 'closed', schemas.boolean.default(false));

export function closedIn({ vips }: Config): Vip[] {
  return vips.filter(isClosed.of);
}
