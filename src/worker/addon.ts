import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { explainIfOutOfDescriptors } from "../common/descriptors.js";
import { messageOf } from "../common/errors.js";
import { packageFile } from "../package-file.js";
import { compileIntoCache } from "./addon-cache.js";

export type AddonOrProblem<Addon> = { addon: Addon; problem?: undefined } | { addon?: undefined; problem: string };

let found: AddonOrProblem<unknown> | undefined;

function loadFile(path: string): AddonOrProblem<unknown> {
  if (!existsSync(path))
    return { problem: `the addon is not built (to build it, run: node ${packageFile("native/build.js")} ${path})` };
  try {
    return { addon: createRequire(import.meta.url)(resolve(path)) };
  } catch (error) {
    return { problem: `the addon does not load: ${messageOf(error).split("\n")[0]}` };
  }
}

/** The package's own addon was built for one processor and C library. Any other machine compiles its own. */
function findAddon(): AddonOrProblem<unknown> {
  const shipped = loadFile(packageFile("native/build/tsrun.node"));
  if (shipped.addon) return shipped;
  try {
    return loadFile(compileIntoCache(process.env));
  } catch (error) {
    const cause = messageOf(explainIfOutOfDescriptors(error, "this process"));
    return { problem: `${shipped.problem}, and it could not be compiled here: ${cause}` };
  }
}

/** `Addon` declares the part of its exports that the caller uses. With a `path`, no other file is tried. */
export function loadAddon<Addon>(path: string | undefined = process.env.TSRUN_ADDON): AddonOrProblem<Addon> {
  if (process.platform !== "linux") return { problem: "the addon runs on Linux only" };
  if (path) return loadFile(path) as AddonOrProblem<Addon>;
  found ??= findAddon();
  return found as AddonOrProblem<Addon>;
}
