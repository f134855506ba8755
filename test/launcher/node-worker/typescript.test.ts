import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun } from "../../support/tsrun.js";

function project(files) {
  const cwd = scratchFolder();
  for (const [name, source] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), source);
  }
  return { cwd };
}

test.each(["a folder #1", "node_modules/example"])("TypeScript runs from %s, with no set-up", async (folder) => {
  const options = project({
    "package.json": '{ "type": "commonjs" }',
    [`${folder}/train.ts`]: `import { connectStore } from "@tsrun/elastic/store";
      import { Kind } from "./kind.js";
      import { two } from "./lib";
      const { three } = await import(["./three", "ts"].join("."));
      console.log(Kind.One as number, two, three, typeof connectStore, import.meta.filename === process.argv[1]);`,
    [`${folder}/kind.ts`]: "export enum Kind { One = 1 }",
    [`${folder}/lib/index.ts`]: "export const two: number = 2;",
    [`${folder}/three.ts`]: "export const three = 3;",
  });
  expect((await runTsrun([`${folder}/train.ts`], options)).output).toBe("1 2 3 function true\n");
});

test("tsconfig paths and CommonJS habits work, and an edit is seen at once", async () => {
  const options = project({
    "tsconfig.json": '{ "compilerOptions": { "paths": { "@lib/*": ["./lib/*"] } } }',
    "lib/word.ts": 'export const word = "old";',
    "train.ts": `import { word } from "@lib/word";
      if (require.main === module) console.log(word, require("node:path").relative(__dirname, __filename));`,
  });
  expect((await runTsrun(["train.ts"], options)).output).toBe("old train.ts\n");
  writeFileSync(join(options.cwd, "lib/word.ts"), 'export const word = "new";');
  expect((await runTsrun(["train.ts"], options)).output).toBe("new train.ts\n");
});

test("an uncaught error is recorded, with the line of the TypeScript source", async () => {
  const options = project({ "train.ts": 'interface A {\n  a: 1;\n}\nPromise.reject(new RangeError("too far"));' });
  const run = await runTsrun(["--log-dir=logs", "train.ts"], options);
  const [, path] = await run.waitFor(/error file on .*: (.*attempt_0\/0\/error.json)$/);
  expect(JSON.parse(readFileSync(path, "utf8")).message).toEqual({
    message: "RangeError: too far",
    extraInfo: { py_callstack: expect.stringContaining("train.ts:4:"), timestamp: expect.stringMatching(/^\d{10}$/) },
  });
  expect(run.stderr).toMatch(/job failed: rank 0 .*\n {4}RangeError: too far\n.*train.ts:4:/);
});

test("a syntax error names its place", async () => {
  const run = await runTsrun(["train.ts"], project({ "train.ts": "\nconst = 1;" }));
  expect([run.exitCode, run.stderr]).toEqual([1, expect.stringMatching(/job failed.*\n.*SyntaxError.*train.ts:2:7/)]);
});

test("a worker's forks run TypeScript too, and neither get its channel nor write its error file", async () => {
  const options = project({
    "train.ts": `import { fork } from "node:child_process";
      import { existsSync } from "node:fs";
      fork("child.ts", { stdio: "ignore" })
        .on("message", (connected) => console.log(connected))
        .on("close", () => console.log(existsSync(process.env.TORCHELASTIC_ERROR_FILE!)));`,
    "child.ts": `process.send!(globalThis[Symbol.for("tsrun.agentChannel")].connected, () => { throw new Error(); });`,
  });
  expect((await runTsrun(["train.ts"], options)).output).toBe("false\nfalse\n");
});

test("a worker's threads run TypeScript, with its flags inherited or passed on", async () => {
  const options = project({
    "train.ts": `import { once } from "node:events";
      import { Worker } from "node:worker_threads";
      for (const options of [{}, { execArgv: process.execArgv }]) {
        console.log(...(await once(new Worker(new URL("thread.ts", import.meta.url), options), "message")));
      }`,
    "thread.ts": `import { parentPort } from "node:worker_threads"; parentPort!.postMessage(7 as number);`,
  });
  expect((await runTsrun(["train.ts"], options)).output).toBe("7\n7\n");
});

test.each([
  ["by the script", 'await import("./register.mjs");', ""],
  ["through NODE_OPTIONS", "", "--import ./register.mjs"],
])("module hooks registered %s work beside ours", async (_, register, nodeOptions) => {
  const options = project({
    "train.ts": `${register} console.log((await import("./word.js")).word, (await import("made-up")).default);`,
    "word.ts": 'export const word: string = "typed";',
    "register.mjs": 'import { register } from "node:module"; register("./hooks.mjs", import.meta.url);',
    "hooks.mjs": `export const resolve = (name, context, next) =>
      next(name === "made-up" ? "data:text/javascript,export default 5" : name, context);`,
  });
  const env = { NODE_OPTIONS: `--no-deprecation ${nodeOptions.replace(".", options.cwd)}` };
  expect((await runTsrun(["train.ts"], { ...options, env })).output).toBe("typed 5\n");
});

const utf16 = (text) => Buffer.from(`\uFEFF${text}`, "utf16le");

test.each([
  ["a.ts", '\uFEFF#!/usr/bin/env tsrun\r\nconsole.log("é" as string);\r\n'],
  ["A.TS", utf16('console.log("é" as string);').swap16()],
  ["a.cjs", '\uFEFF#!/usr/bin/env tsrun\nif (require.main === module) console.log("é");'],
  ["a.mjs", utf16('console.log(await "é");')],
])("%s runs with a byte-order mark", async (name, source) => {
  expect((await runTsrun([name], project({ [name]: source }))).output).toBe("é\n");
});

test("a script in a legacy code page runs, with a warning that names the line", async () => {
  const run = await runTsrun(["a.js"], project({ "a.js": Buffer.from("\n// café", "latin1") }));
  expect([run.exitCode, run.stderr]).toEqual([0, expect.stringMatching(/warning: line 2 of a.js is not valid UTF-8/)]);
});

test.each([
  ["a missing comma", '{ "compilerOptions": {\n"strict": true "paths": {} } }', /tsconfig.json:2:16: Expected ","/],
  ["UTF-16", utf16("{}"), /tsconfig.json is in UTF-16; save it as UTF-8/],
  ["a base that is missing", '{ "extends": "./base.json" }', /tsconfig.json:1:14: Cannot find base config/],
  ["nothing wrong but a new target", '{ "compilerOptions": { "target": "ES2099" } }', /Cannot find package '@lib\/a'/],
])("an import fails for the right reason when tsconfig.json has %s", async (_, config, message) => {
  const run = await runTsrun(["a.ts"], project({ "tsconfig.json": config, "a.ts": 'import "@lib/a";' }));
  expect(run.stderr.slice(run.stderr.indexOf("job failed"))).toMatch(message);
});
