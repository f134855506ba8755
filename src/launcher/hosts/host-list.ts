import { isIPv6 } from "node:net";
import { UsageError } from "../options/usage-error.js";

export interface Host {
  /** As ssh takes it: a name, an address or an alias, perhaps after `user@`. */
  name: string;
  /** How many workers it should run, if the list says. */
  slots: number | undefined;
}

/** Each takes an ssh process on the machine that starts the job. */
const MAX_HOSTS = 1024;
const MAX_SLOTS = 1024;

/** No part may begin with a dash, which ssh would take for an option. */
const DESTINATION = /^(?:(\w[\w.-]*)@)?(?:\[([^\]]+)\]|(\w[\w.-]*))(?::(.*))?$/;
/** Open MPI's limit on oversubscription, which tsrun never does by itself. */
const IGNORED_SETTING = /^max[_-]slots=\d+$/i;

function readSlots(text: string, where: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= MAX_SLOTS) return Number(text);
  throw new UsageError(
    `${where}: the slots must be a whole number from 1 to ${MAX_SLOTS}, not ${JSON.stringify(text)}`,
  );
}

/** Reads `host`, `user@host`, or either with MPICH's `:slots`. */
function readHost(word: string, where: string): Host {
  if (isIPv6(word)) return { name: word, slots: undefined };
  const [, user, bracketed, plain, slots] = DESTINATION.exec(word) ?? [];
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : plain;
  if (host === undefined) throw new UsageError(`${where}: ${JSON.stringify(word)} is not a host's name or address`);
  return { name: user ? `${user}@${host}` : host, slots: slots === undefined ? undefined : readSlots(slots, where) };
}

/** As for MPI, a host that is listed again gets more slots. */
function merged(listed: readonly Host[], source: string): Host[] {
  const byName = new Map<string, Host>();
  for (const host of listed) {
    const earlier = byName.get(host.name);
    byName.set(host.name, earlier ? { name: host.name, slots: (earlier.slots ?? 1) + (host.slots ?? 1) } : host);
  }
  if (byName.size === 0) throw new UsageError(`${source} names no host`);
  if (byName.size > MAX_HOSTS)
    throw new UsageError(`${source} names ${byName.size} hosts, and the limit is ${MAX_HOSTS}`);
  return [...byName.values()];
}

export function parseHosts(list: string): Host[] {
  const words = list.split(/[,\s]+/).filter(Boolean);
  return merged(
    words.map((word) => readHost(word, "--hosts")),
    "--hosts",
  );
}

/** UTF-8, or UTF-16 as Windows saves it, with or without a byte-order mark. A host's name is ASCII either way. */
function decode(bytes: Uint8Array): string {
  const isBigEndian = bytes[0] === 0xfe || (bytes[0] === 0 && bytes[1] !== 0);
  const isLittleEndian = bytes[0] === 0xff || (bytes[0] !== 0 && bytes[1] === 0);
  return new TextDecoder(isBigEndian ? "utf-16be" : isLittleEndian ? "utf-16le" : "utf-8").decode(bytes);
}

/** Reads lines such as `node1 slots=8`, as DeepSpeed and Open MPI take them, or MPICH's `node1:8`. */
export function parseHostFile(bytes: Uint8Array, path: string): Host[] {
  const listed = decode(bytes)
    .split(/\r\n|\r|\n/)
    .flatMap((line, index) => {
      const where = `${path}, line ${index + 1}`;
      const [first, ...settings] = line.split("#")[0]!.trim().split(/\s+/).join(" ").replace(/ ?= ?/g, "=").split(" ");
      if (!first) return [];
      const host = readHost(first, where);
      for (const setting of settings.filter((word) => !IGNORED_SETTING.test(word))) {
        const slots = /^slots=(.*)/i.exec(setting)?.[1];
        if (slots === undefined)
          throw new UsageError(`${where}: ${JSON.stringify(setting)} is unknown; write a line as HOST slots=N`);
        host.slots = readSlots(slots, where);
      }
      return [host];
    });
  return merged(listed, path);
}
