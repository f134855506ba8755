import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { FLAGS, readArguments } from "../../../src/launcher/cli/flags.js";
import { parseCommandLine } from "../../../src/launcher/cli/parse-command-line.js";
import { UsageError } from "../../../src/launcher/options/usage-error.js";

const parse = (line, env = {}) => ({ ...parseCommandLine(line.split(" "), env), given: undefined });

/** Every flag of torchrun 2.13, with a value that it takes. */
const TORCHRUN_FLAGS = `nnodes=1:2 nproc-per-node=gpu rdzv-backend=c10d rdzv-endpoint=a:1 rdzv-id=7 rdzv-conf=timeout=5
  standalone max-restarts=3 monitor-interval=0.5 start-method=fork event-log-handler=console role=trainer module
  no-python run-path log-dir=logs redirects=3 tee=0:1,12:2 local-ranks-filter=0,1 duplicate-stdout-filters=a
  duplicate-stderr-filters=b node-rank=1 master-addr=::1 master-port=1234 local-addr=10.0.0.1 logs-specs=mine
  numa-binding=node signals-to-handle=SIGTERM shutdown-timeout=3 virtual-local-rank`.split(/\s+/);

test.each(TORCHRUN_FLAGS)("--%s has an effect or a notice, however it is spelled", (setting) => {
  const [, name, value] = /^([^=]+)=?(.*)$/.exec(setting);
  const underscored = name.replaceAll("-", "_");
  const parsed = parse(`--${setting} x.py`);
  expect(parsed).not.toEqual(parse("x.py"));
  expect(parse(`--${underscored} ${value && `${value} `}x.py`)).toEqual(parsed);
  const fromVariable = parse("x.py", { [`PET_${underscored.toUpperCase()}`]: value || "1" });
  expect({ ...fromVariable, notices: fromVariable.notices.length }).toEqual({
    ...parsed,
    notices: parsed.notices.length,
  });
});

/** The flags of release 0.1. Never change this list: add one for each release that adds flags. */
const RELEASED = `nnodes nproc-per-node max-restarts role shutdown-timeout hang-timeout signals-to-handle rdzv-endpoint
  rdzv-id rdzv-backend rdzv-conf standalone node-rank master-addr master-port local-addr network-interface host-suffix
  module no-python local-rank-arg virtual-local-rank log-dir redirects tee local-ranks-filter duplicate-stdout-filters
  duplicate-stderr-filters log-line-prefix-template event-log log-level monitor-interval start-method run-path
  event-log-handler logs-specs numa-binding help version`.split(/\s+/);

test.each(RELEASED)("every released spelling of --%s keeps its meaning", (name) => {
  const prefixes = Array.from(name, (_, end) => name.slice(0, end + 1));
  const isUnique = (prefix) => prefix === name || RELEASED.filter((other) => other.startsWith(prefix)).length === 1;
  for (const spelling of prefixes.filter(isUnique).flatMap((prefix) => [prefix, prefix.replaceAll("-", "_")])) {
    expect([...readArguments([`--${spelling}=1`, "x"]).flags], spelling).toEqual([[name, "1"]]);
  }
});

test("a flag that was added later yields its abbreviations to the released ones", () => {
  expect(
    FLAGS.filter(({ since = 1 }) => since === 1)
      .map(({ name }) => name)
      .sort(),
  ).toEqual(RELEASED.toSorted());
  expect(parse("--log-f json --warm x").options).toMatchObject({ logFormat: "json", warmRestart: true });
});

test.each([
  ["--no-python true false", { "no-python": "true" }, "true"],
  ["--standalone=0 --role a --role b x", { standalone: "0", role: "b" }, "x"],
  [`--role='a' --rdzv-id "b" --log-dir= x`, { role: "'a'", "rdzv-id": '"b"', "log-dir": "" }, "x"],
  [
    "--host-suffix -r1 --log-line-prefix-template -> 1e3",
    { "host-suffix": "-r1", "log-line-prefix-template": "->" },
    "1e3",
  ],
  ["-t0:1,1:3 -r=2 -m -- --x", { tee: "0:1,1:3", redirects: "2", module: "true" }, "--x"],
  ["--role help help", { role: "help" }, "help"],
  ["--role a=b -", { role: "a=b" }, "-"],
])("yargs leaves the words of %s as they are", (line, flags, script) => {
  const read = readArguments(line.split(" "));
  expect([Object.fromEntries(read.flags), read.script]).toEqual([flags, script]);
});

test.each([`"timeout=5,is_host=1"`, "'timeout=5,is_host=1'"])("--rdzv-conf %s may keep its quotes", (conf) => {
  expect(parse(`--rdzv-conf ${conf} x`).options.rdzvConf).toEqual({ timeout: 5, is_host: true });
});

test("values are read as torchrun reads them", () => {
  const line = "--nnodes 2:4 --nproc 3 -r3 -t 0:1,10:2 -m --duplicate-stdout-filters a,,b,c --rdzv-id 007 -- pkg.main";
  expect(parse(line).options).toEqual({
    nnodes: { min: 2, max: 4 },
    nprocPerNode: 3,
    redirects: 3,
    tee: { 0: 1, 10: 2 },
    module: true,
    duplicateStdoutFilters: ["a,b", "c"],
    rdzvId: "007",
    entrypoint: "pkg.main",
    args: [],
  });
  const { options } = parseCommandLine(["--rdzv-conf", " is_host = Yes , join_timeout=0.5", "x"], {});
  expect(options.rdzvConf).toEqual({ is_host: true, join_timeout: 0.5 });
});

test("the command line beats PET_ variables, and 0 turns a switch off", () => {
  const { options } = parse("--nnodes 2 x.py", { PET_NNODES: "bad", PET_STANDALONE: "0", PET_ROLE: "" });
  expect(options).toEqual({ nnodes: { min: 2, max: 2 }, standalone: false, entrypoint: "x.py", args: [] });
  expect(() => parse("x.py", { PET_NNODES: "bad" })).toThrow(/^PET_NNODES must be N or MIN:MAX/);
});

test.each([
  ["--nproc-per-nod3 2 x", "did you mean --nproc-per-node?"],
  ["--max_retsarts=2 x", "did you mean --max-restarts?"],
  ["-nnodes 2 x", "did you mean --nnodes?"],
  ["--epochs 2 x", "go after its name"],
  ["--rdzv-conf join_timout=3 x", "unknown --rdzv-conf key join_timout; did you mean join_timeout?"],
  ["--rdzv-conf timeout x", "key=value"],
  ["--rdzv-conf store_type=file x", "no file store"],
  ["--rdzv-backend c10 x", "did you mean c10d?"],
  ["--log x", "--log could be --log-dir or"],
  ["--nnodes 3:2 x", '--nnodes must be N or MIN:MAX, with 1 ≤ MIN ≤ MAX ≤ 10000, not "3:2"'],
  ["--nproc-per-node 0 x", "--nproc-per-node must be a whole number from 1"],
  ["--max-restarts -1 x", "--max-restarts must be a whole number from 0"],
  ["--tee 4 x", "--tee must be 0 (neither)"],
  ["--signals-to-handle SIGKILL x", "--signals-to-handle must be"],
  ["--role --standalone x", "--role needs a value"],
  ["--role", "--role needs a value"],
  ["--no-restart-exit-codes 0 x", "exit codes from 1 to 255"],
  ["--standalone", "no script to run"],
])("%s is refused", (line, message) => {
  expect(() => parse(line)).toThrow(message);
});

describe("fuzzing", () => {
  const run = { seed: 20_260_101, numRuns: 500 };
  const pieces = [
    "0",
    "1",
    "3",
    "-1",
    "1e9",
    ":",
    ",",
    "=",
    " ",
    "\0",
    "é",
    "timeout",
    "__proto__",
    "gpu",
    "SIGINT",
    "[",
  ];
  const value = fc.oneof(
    fc.string({ unit: fc.constantFrom(...pieces), maxLength: 5 }),
    fc.string({ unit: "binary", maxLength: 8 }),
  );
  const flag = fc.constantFrom(...FLAGS.map(({ name }) => `--${name}`), "-r", "-t", "-m", "--", "-", "--constructor");
  const words = fc.array(
    fc.oneof(
      flag,
      value,
      fc.tuple(flag, value).map((pair) => pair.join("=")),
    ),
    { maxLength: 4 },
  );

  test("any input gives sound options or a usage error", () => {
    const seen = { accepted: 0, refused: 0 };
    const env = fc.dictionary(fc.constantFrom("PET_NNODES", "PET_TEE", "PET_RDZV_CONF"), value, { maxKeys: 1 });
    const property = fc.property(words, env, (argv, variables) => {
      let parsed = {};
      try {
        parsed = parseCommandLine([...argv, "x.py"], variables);
        seen.accepted++;
      } catch (error) {
        expect(error).toBeInstanceOf(UsageError);
        seen.refused++;
      }
      const { nnodes = { min: 1, max: 1 } } = parsed.options ?? {};
      expect(nnodes.min >= 1 && nnodes.min <= nnodes.max).toBe(true);
      JSON.stringify(parsed, (_, member) => {
        if (typeof member === "number") expect(Number.isFinite(member) && member >= 0).toBe(true);
        return member;
      });
    });
    fc.assert(property, run);
    expect(Math.min(seen.accepted, seen.refused)).toBeGreaterThan(40);
  });

  test("whatever follows the script is its own", () => {
    const possible = words.filter((args) => !args.join("").includes("\0"));
    const property = fc.property(possible, (args) => {
      expect(parseCommandLine(["--role", "a", "x.py", ...args], {}).options).toEqual({
        role: "a",
        entrypoint: "x.py",
        args,
      });
    });
    fc.assert(property, run);
  });
});
