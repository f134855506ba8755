// The hooks of enable-typescript.ts, in the asynchronous form that `module.register` takes.
import type { LoadHook, ResolveHook } from "node:module";
import { findModule, loadTypeScript, withoutMark } from "./typescript.js";

export const resolve: ResolveHook = async (specifier, context, next) => {
  try {
    return await next(specifier, context);
  } catch (error) {
    const found = findModule(specifier, context.parentURL);
    if (found === undefined) throw error;
    return { url: found, shortCircuit: true };
  }
};

export const load: LoadHook = async (url, context, next) =>
  loadTypeScript(url) ?? withoutMark(url, await next(url, context));
