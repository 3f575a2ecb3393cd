import { closeSync } from 'node:fs';
import type { TapConfig } from '../../core/config/model.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import { addInterfaceAddress, configureInterface, readInterface } from '../../platform/linux/interfaces.ts';
import { addDefaultRoute } from '../../platform/linux/routes.ts';
import { codeOf } from '../../platform/linux/system.ts';
import { openTap, setCarrier } from '../../platform/linux/tun.ts';

function attempt<Result>(what: string, advice: string, step: () => Result): Result {
  try {
    return step();
  } catch (error) {
    const isDenied = codeOf(error) === 'EPERM' || codeOf(error) === 'EACCES';
    const remedy = isDenied ? 'It needs CAP_NET_ADMIN and /dev/net/tun' : advice;
    throw new UserError(`Cannot ${what} (${messageOf(error)}). ${remedy}.`);
  }
}

/** The interface through which the kernel uses a port that DPDK owns. It goes with the process. */
export class TapInterface {
  readonly name: string;
  readonly fd: number;
  private carrier = true;

  constructor(config: TapConfig, mac: Uint8Array, mtu: number) {
    const { fd, name } = attempt(
      `make the TAP interface ${config.name}`,
      'Check that /dev/net/tun exists, and that port.tap.name is not in use',
      () => openTap(config.name),
    );
    this.fd = fd;
    this.name = name;
    const { index } = readInterface(name);
    attempt(`set up ${name}`, 'Check mtu', () => configureInterface(index, mac, mtu));
    for (const { address, length } of config.addresses) {
      attempt(`give ${name} the address ${address.text}`, 'Check port.tap.addresses', () =>
        addInterfaceAddress(index, address, length),
      );
    }
    for (const gateway of config.gateways) {
      attempt(
        `route through ${gateway.text}`,
        'A gateway must be in the subnet of one of port.tap.addresses',
        () => addDefaultRoute(index, gateway),
      );
    }
  }

  /** Shows the kernel the state of the port's link. */
  follow(up: boolean): void {
    if (up !== this.carrier) setCarrier(this.fd, up);
    this.carrier = up;
  }

  close(): void {
    closeSync(this.fd);
  }
}
