import module from "node:module";
import { pathToFileURL } from "node:url";
import { packageFile } from "../../package-file.js";
import { findModule, loadTypeScript, withoutMark } from "./typescript.js";

type Next = (specifier: string, context: object) => object;

process.setSourceMapsEnabled(true);
const { registerHooks } = module as { registerHooks?(hooks: object): void };
// Before 22.15, Node runs hooks only in a thread of their own.
if (registerHooks === undefined) module.register(pathToFileURL(packageFile("dist/typescript-hooks.js")));
else registerHooks({ resolve, load });

function resolve(specifier: string, context: { parentURL?: string }, next: Next): unknown {
  try {
    return next(specifier, context);
  } catch (error) {
    const found = findModule(specifier, context.parentURL);
    if (found === undefined) throw error;
    return { url: found, shortCircuit: true };
  }
}

function load(url: string, context: object, next: Next): unknown {
  return loadTypeScript(url) ?? withoutMark(url, next(url, context));
}
