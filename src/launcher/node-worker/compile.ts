import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import type * as Esbuild from "esbuild";
import { readCached, writeCached } from "./disk-cache.js";
import { decodeSource } from "./source-text.js";

/** A file's path picks its slot, so the cache never holds more entries than this. */
const CACHE_SLOTS = 1024;
const CACHE_VERSION = 1;

/** For scripts written as CommonJS. `define` renames only the uses that the script does not declare itself. */
const COMMONJS_USE = /\b(require|module\.exports|__dirname|__filename)\b/;
const COMMONJS_SHIM: Esbuild.TransformOptions = {
  define: {
    require: "__cjs.require",
    module: "__cjs.module",
    __dirname: "import.meta.dirname",
    __filename: "import.meta.filename",
  },
  banner: `const __cjs = { require: process.getBuiltinModule("module").createRequire(import.meta.url), module: { exports: {} } };
    if (process.getBuiltinModule("fs").existsSync(process.argv[1]) && process.getBuiltinModule("fs").realpathSync(process.argv[1]) === import.meta.filename) __cjs.require.main = __cjs.module;`,
};

/** Strips a file's types. Results are kept on disk where possible. */
export function compile(path: string): string {
  const source = decodeSource(readFileSync(path));
  const key = [CACHE_VERSION, path, source].join("\n");
  const slot = `typescript-${hash(path) % CACHE_SLOTS}`;
  const cached = readCached(slot, key);
  if (cached !== undefined) return cached;
  const code = transform(source, path);
  writeCached(slot, key, code);
  return code;
}

function transform(source: string, path: string): string {
  try {
    return loadEsbuild().transformSync(source, {
      loader: /\.tsx$/i.test(path) ? "tsx" : "ts",
      target: `node${process.versions.node}`,
      sourcefile: path,
      sourcemap: "inline",
      sourcesContent: false,
      ...(COMMONJS_USE.test(source) && COMMONJS_SHIM),
    }).code;
  } catch (error) {
    const [first] = (error as Partial<Esbuild.TransformFailure>).errors ?? [];
    if (!first?.location) throw error;
    const { line, column, lineText } = first.location;
    const syntaxError = new SyntaxError(`${path}:${line}:${column + 1}: ${first.text}`);
    syntaxError.stack = `SyntaxError: ${syntaxError.message}\n    ${lineText.trim()}`;
    throw syntaxError;
  }
}

function hash(text: string): number {
  let value = 0;
  for (const character of text) value = (value * 31 + character.charCodeAt(0)) >>> 0;
  return value;
}

/** In its default mode, esbuild would leave a thread and a child process behind in every worker. */
export function loadEsbuild(): typeof Esbuild {
  const inherited = process.env.ESBUILD_WORKER_THREADS;
  process.env.ESBUILD_WORKER_THREADS = "0";
  try {
    return createRequire(import.meta.url)("esbuild");
  } finally {
    if (inherited === undefined) delete process.env.ESBUILD_WORKER_THREADS;
    else process.env.ESBUILD_WORKER_THREADS = inherited;
  }
}
