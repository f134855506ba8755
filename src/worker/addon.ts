import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { messageOf } from "../common/errors.js";
import { packageFile } from "../package-file.js";

export type AddonOrProblem<Addon> = { addon: Addon; problem?: undefined } | { addon?: undefined; problem: string };

/** `Addon` declares the part of its exports that the caller uses. The problem says how to mend it. */
export function loadAddon<Addon>(
  path: string = process.env.TSRUN_ADDON || packageFile("native/build/tsrun.node"),
): AddonOrProblem<Addon> {
  if (process.platform !== "linux") return { problem: "the addon runs on Linux only" };
  const remedy = `with a C compiler installed, run: node ${packageFile("native/build.js")}`;
  if (!existsSync(path)) return { problem: `the addon is not built (${remedy})` };
  try {
    return { addon: createRequire(import.meta.url)(resolve(path)) };
  } catch (error) {
    return { problem: `the addon does not load: ${messageOf(error).split("\n")[0]} (delete it and, ${remedy})` };
  }
}
