import { isIPv6 } from "node:net";

export interface Endpoint {
  /** A name or an address. IPv6 addresses carry no brackets. */
  host: string;
  port: number;
}

export const DEFAULT_PORT = 29400;

/** Reads `host`, `host:port`, `[ipv6]`, `[ipv6]:port` or a bare IPv6 address. */
export function parseEndpoint(text: string, defaultPort: number = DEFAULT_PORT): Endpoint {
  const trimmed = text.trim();
  if (isIPv6(trimmed)) return { host: trimmed, port: defaultPort };
  const invalid = (cause: string): Error =>
    new Error(`invalid endpoint ${JSON.stringify(text)}: ${cause}; write HOST:PORT or [IPV6]:PORT`);
  if (trimmed.includes("://")) throw invalid("it must not have a URL scheme");
  const [, bracketed, name, port] = /^(?:\[([^\]]*)\]|([\w.-]+))(?::(.*))?$/.exec(trimmed) ?? [];
  const host = bracketed ?? name;
  if (host === undefined || (bracketed !== undefined && !isIPv6(bracketed))) {
    throw invalid("the host is neither a name nor an address");
  }
  if (port === undefined) return { host, port: defaultPort };
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65535) throw invalid("the port must be a number from 0 to 65535");
  return { host, port: Number(port) };
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

export const LOOPBACK = "127.0.0.1";

/** Whether a name or address always means this machine. */
export function isLoopback(host: string): boolean {
  return /^((::ffff:)?127\.[\d.]+|::1|localhost)$/.test(host);
}

/** A link-local address ends in the name of an interface, which differs from host to host. This gives `other` ours. */
export function inZoneOf(own: string, other: string): string {
  const zone = /%.*/.exec(own)?.[0];
  return zone === undefined ? other : other.replace(/%.*/, () => zone);
}
