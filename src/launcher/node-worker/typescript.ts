import { readFileSync, realpathSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import type * as Esbuild from "esbuild";
import { orNothing } from "../../common/errors.js";
import { compile, loadEsbuild } from "./compile.js";
import { decodeSource, hasTroublesomeMark } from "./source-text.js";

const TYPESCRIPT_FILE = /\.([cm]?ts|tsx)$/i;
const SOURCE_ENDINGS = [".ts", ".mts", ".cts", ".tsx", ".js", ".mjs", ".cjs", ".jsx"];

/** By folder and specifier. */
const aliases = new Map<string, string | undefined>();

/** TypeScript always runs as an ES module, wherever it lies and whatever the nearest package.json says. */
export function loadTypeScript(url: string): { format: "module"; source: string; shortCircuit: true } | undefined {
  if (!isTypeScript(url)) return undefined;
  return { format: "module", source: compile(fileURLToPath(url)), shortCircuit: true };
}

/** `loaded` is what Node made of a file. JavaScript whose byte-order mark Node would trip on is read again. */
export function withoutMark<Loaded extends object>(url: string, loaded: Loaded): Loaded {
  const bytes =
    /^file:.*\.[cm]?js$/.test(url) && !url.includes("/node_modules/")
      ? orNothing(() => readFileSync(new URL(url)))
      : undefined;
  return bytes && hasTroublesomeMark(bytes) ? { ...loaded, source: decodeSource(bytes) } : loaded;
}

function isTypeScript(url: string): boolean {
  return url.startsWith("file:") && TYPESCRIPT_FILE.test(new URL(url).pathname);
}

/** The URL of what TypeScript means by an import that Node could not find. */
export function findModule(specifier: string, parentUrl: string | undefined): string | undefined {
  if (!parentUrl?.startsWith("file:")) return undefined;
  const path = findFile(specifier, parentUrl);
  return path && pathToFileURL(realpathSync(path)).href;
}

function findFile(specifier: string, parentUrl: string): string | undefined {
  if (/^(\.\.?(\/|$)|\/|file:)/.test(specifier)) {
    const path = fileURLToPath(new URL(specifier, parentUrl));
    const candidates = [
      path.replace(/\.([cm]?)js$/, ".$1ts"),
      ...[".ts", ".js", "/index.ts", "/index.js"].map((ending) => path + ending),
    ];
    return candidates.find((candidate) => statSync(candidate, { throwIfNoEntry: false })?.isFile());
  }
  if (!isTypeScript(parentUrl)) return undefined;
  // A script beside no installation of this package gets the one that launched it.
  const isOurs = /^@tsrun\/elastic(\/|$)/.test(specifier);
  if (isOurs) return orNothing(() => createRequire(import.meta.url).resolve(specifier));
  const folder = dirname(fileURLToPath(parentUrl));
  const key = `${folder}\0${specifier}`;
  if (!aliases.has(key)) aliases.set(key, findAlias(specifier, folder));
  return aliases.get(key);
}

/** Asks esbuild, which knows the `paths` and `baseUrl` of tsconfig.json. Throws if that file is why nothing is found. */
function findAlias(specifier: string, folder: string): string | undefined {
  let result: Partial<Esbuild.BuildResult>;
  try {
    result = loadEsbuild().buildSync({
      stdin: { contents: `import ${JSON.stringify(specifier)}`, resolveDir: folder },
      absWorkingDir: folder,
      bundle: true,
      packages: "external",
      platform: "node",
      format: "esm",
      // Otherwise each alias would have esbuild read all that its file imports.
      loader: Object.fromEntries(SOURCE_ENDINGS.map((ending) => [ending, "empty"])),
      write: false,
      metafile: true,
      logLevel: "silent",
    });
  } catch (failure) {
    result = failure as Esbuild.BuildFailure;
  }
  const found = result.metafile?.inputs["<stdin>"]?.imports[0];
  if (found && !found.external) return resolve(folder, found.path);
  const relevant = (result.warnings ?? []).filter(({ text }) => /base config|pattern|path/i.test(text));
  const fault = [...(result.errors ?? []), ...relevant].find(isAboutConfig);
  if (fault === undefined) return undefined;
  const message = `cannot resolve the import "${specifier}" in ${folder}, because ${describeFault(fault, folder)}`;
  throw Object.assign(new Error(message), { code: "ERR_MODULE_NOT_FOUND", stack: `Error: ${message}` });
}

function isAboutConfig({ location, text }: Esbuild.Message): boolean {
  return /\.json\b/.test(location?.file ?? text);
}

function describeFault({ location, text }: Esbuild.Message, folder: string): string {
  if (!location) return `its settings cannot be read: ${text}`;
  const path = resolve(folder, location.file);
  if (readFileSync(path).includes(0)) return `${path} is in UTF-16; save it as UTF-8`;
  return `of ${path}:${location.line}:${location.column + 1}: ${text}`;
}
