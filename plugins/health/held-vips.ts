// Follows which VIPs' addresses this host holds, and catches the replies from those. While it holds none,
// no socket is open.
import type { Address } from 'maglev-lb';
import { staysOnHost } from 'maglev-lb/linux';
import { aliasOf, type Reply } from './alias.ts';
import { ReplyCatcher } from './reply-catcher.ts';

/** A new one is made each time that the address comes to the host, or goes. */
export interface Holding {
  readonly address: Address;
  /** Set while the host holds the address. */
  readonly alias: Address | undefined;
}

/** A check's socket, which waits for replies. */
export interface Receiver {
  readonly holding: Holding;
  onLoss(): void;
}

export class HeldVips {
  private readonly holdings = new Map<string, Holding>();
  private readonly catchers = new Map<Address['family'], ReplyCatcher>();

  constructor(
    private readonly mark: number,
    private readonly receiverAt: (family: number, protocol: number, port: number) => Receiver | undefined,
  ) {}

  /** Asks the kernel. `own` is the address that checks come from. */
  look(address: Address, own: Address): Holding {
    const isHeld = staysOnHost(address, this.mark);
    const known = this.holdings.get(address.text);
    const holding =
      known && (known.alias !== undefined) === isHeld
        ? known
        : { address, alias: isHeld ? aliasOf(address) : undefined };
    this.holdings.set(address.text, holding);
    const hasChanged = holding !== known && (isHeld || known !== undefined);
    if (hasChanged || (isHeld && this.catchers.get(own.family)?.own.text !== own.text)) this.listen(own);
    return holding;
  }

  /** Forgets every other address. */
  keepOnly(addresses: ReadonlySet<string>): void {
    const { size } = this.holdings;
    for (const text of this.holdings.keys()) if (!addresses.has(text)) this.holdings.delete(text);
    if (this.holdings.size < size) for (const { own } of [...this.catchers.values()]) this.listen(own);
  }

  private heldOf(family: number): Holding[] {
    return [...this.holdings.values()].filter(({ address, alias }) => alias && address.family === family);
  }

  private listen(own: Address): void {
    const { family } = own;
    const held = this.heldOf(family).map(({ address }) => address);
    if (held.length === 0 || this.catchers.get(family)?.own.text !== own.text) {
      this.catchers.get(family)?.close();
      this.catchers.delete(family);
    }
    if (held.length === 0) return;
    const catcher = this.catchers.get(family) ?? new ReplyCatcher(own, this.onReply);
    this.catchers.set(family, catcher);
    catcher.listenTo(held);
  }

  /** What no check waits for is left alone, or the kernel would send its answer to the alias. */
  private readonly onReply = (reply: Reply): void => {
    const { family, socket } = reply;
    const receiver = socket && this.receiverAt(family, socket.protocol, socket.port);
    const holding = reply.isFragment
      ? this.heldOf(family).find(({ address }) => reply.isFrom(address))
      : receiver?.holding;
    if (!holding?.alias || !reply.isFrom(holding.address)) return;
    if (!this.catchers.get(family)?.deliver(reply, holding.alias)) receiver?.onLoss();
  };
}
