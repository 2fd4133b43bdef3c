import { Address } from "./address.ts";
import { AddressError, refusal } from "./error.ts";
import { scanDecimal } from "./scan.ts";

const LAST_PORT = 65535;

/** An address with a port. It never changes. */
export class Endpoint {
  readonly address: Address;
  readonly port: number;

  private constructor(address: Address, port: number) {
    this.address = address;
    this.port = port;
  }

  static of(address: Address, port: number): Endpoint {
    if (Number.isInteger(port) && port >= 0 && port <= LAST_PORT) return new Endpoint(address, port);
    throw new AddressError(`a port is from 0 to ${LAST_PORT}, not ${port}`);
  }

  /** Reads `10.0.0.1:80` or `[fd00::1]:80`. */
  static parse(text: string): Endpoint {
    const [, bracketed, bare, digits = ""] = /^(?:\[([^\]]*)\]|([^:]*)):([^:]*)$/.exec(text) ?? [];
    const host = bracketed ?? bare;
    const address = host === undefined ? undefined : Address.parse(host);
    if (address?.family !== (bracketed === undefined ? 4 : 6)) {
      throw refusal(text, "an address with a port", "write it as 10.0.0.1:80 or [fd00::1]:80");
    }
    const port = scanDecimal(digits, 0, LAST_PORT);
    if (port >= 0) return new Endpoint(address, port);
    throw refusal(text, "an address with a port", `the port must be from 0 to ${LAST_PORT}, with no leading zero`);
  }

  /** For sorting: by address, then by port. */
  static compare(x: Endpoint, y: Endpoint): number {
    return Address.compare(x.address, y.address) || Math.sign(x.port - y.port);
  }

  equals(other: Endpoint): boolean {
    return Endpoint.compare(this, other) === 0;
  }

  toString(): string {
    return this.address.family === 4 ? `${this.address}:${this.port}` : `[${this.address}]:${this.port}`;
  }

  toJSON(): string {
    return this.toString();
  }
}
