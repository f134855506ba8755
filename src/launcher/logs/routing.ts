import { hostname } from "node:os";
import type { StreamChoice } from "../options/launch-options.js";
import type { Options } from "../options/schema.js";
import type { StreamName } from "./console-sink.js";

export interface Route {
  toFile: boolean;
  toConsole: boolean;
  /** Console lines that hold any of these are also copied to the filtered log. */
  copyMatching: string[];
  prefixTemplate: string;
}

const TEE_PREFIX = `[\${role_name}\${local_rank}]:`;

/** What becomes of one stream of one worker. */
export function routeOf(options: Options, localRank: number, stream: StreamName): Route {
  const has = (choice: StreamChoice = 0): boolean =>
    ((typeof choice === "number" ? choice : (choice[localRank] ?? 0)) & (stream === "stdout" ? 1 : 2)) !== 0;
  const [isTeed, isRedirected] = [has(options.tee), has(options.redirects)];
  const isShown = !options.localRanksFilter?.length || options.localRanksFilter.includes(localRank);
  return {
    toFile: isTeed || isRedirected,
    toConsole: isShown && (isTeed || !isRedirected),
    copyMatching: (stream === "stdout" ? options.duplicateStdoutFilters : options.duplicateStderrFilters) ?? [],
    prefixTemplate: options.logLinePrefixTemplate ?? (isTeed ? TEE_PREFIX : ""),
  };
}

/** Whether the stream only goes to the console, as it is. */
export function isPlain({ toFile, toConsole, copyMatching, prefixTemplate }: Route): boolean {
  return toConsole && !toFile && copyMatching.length === 0 && prefixTemplate === "";
}

export function expandPrefix(template: string, role: string, rank: number, localRank: number): string {
  const values: Record<string, unknown> = { role_name: role, rank, local_rank: localRank };
  return template.replace(
    /\$(?:\{(role_name|rank|local_rank|hostname)\}|(role_name|rank|local_rank|hostname)\b)/g,
    (_, braced, bare) => String(values[braced ?? bare] ?? hostname()),
  );
}
