// Reads what Python and PyTorch write as a worker fails.

/** How a rank fails when it has waited too long for another: in Gloo, NCCL and PyTorch's store. */
export const TIMED_OUT =
  /Timed out waiting \d+ms for (recv|send)|Application timeout caused pair closure|Watchdog caught collective operation timeout|monitoredBarrier in \d+ ms|Dist\w+Error: .*(wait timeout|Socket Timeout|[Tt]imed out)/;

const MISSING_MODULE = /^(\[rank\d+\]: )?ModuleNotFoundError: No module named|^\S*python[\d.]*: No module named/m;
const NEEDS_LOCAL_RANK = /(arguments are required:|Missing option) .*--local[-_]rank/;

const CRASH =
  /^Fatal Python error: (Segmentation fault|Aborted|Bus error|Illegal instruction|Floating.point exception)$/gm;
const CRASH_FRAMES = 12;
const LINES_BEFORE_CRASH = 5;
const LINE_LENGTH = 300;

/** Advice for failures that come from how the script was launched, a line each. */
export function hintsFor(output: string, interpreter: string | undefined): string[] {
  const hints: string[] = [];
  if (interpreter && MISSING_MODULE.test(output)) {
    hints.push(`hint: the interpreter was ${interpreter}; activate the right environment, or set PYTHON_EXEC`);
  }
  if (NEEDS_LOCAL_RANK.test(output)) {
    hints.push("hint: a script written for torch.distributed.launch needs tsrun's --local-rank-arg");
  }
  return hints;
}

/** The part for each thread that runs Python code, in a dump by Python's `faulthandler`. The main thread's is last. */
export function threadsInDump(dump: string): string[] {
  return dump.split(/^(?=Current thread |Thread 0x|Stack \()/m).filter((thread) => framesInDump(thread).length > 0);
}

/** The frames of one thread, innermost first. */
export function framesInDump(dump: string): string[] {
  const frames = dump.matchAll(/^ {2}File "(.*)", line (\S+) in (.*?)\r?$/gm);
  return [...frames].map(([, file, line, name]) => `at ${name} (${file}:${line})`);
}

/** Keeps the innermost frames, and the outermost too, since those are the script's own. */
export function shortenStack(frames: readonly string[], most: number): string[] {
  if (frames.length <= most) return [...frames];
  const half = Math.floor(most / 2);
  return [...frames.slice(0, half), `(${frames.length - 2 * half} more frames)`, ...frames.slice(-half)];
}

/**
 * If the output ends with a crash in native code: the last lines before it, and the Python stack that led there.
 * NCCL gives its reason and then a long native stack, so an earlier line that `isCause` is kept too.
 */
export function describeCrash(output: string, isCause: (line: string) => boolean): string | undefined {
  const text = output.replaceAll("\r\n", "\n");
  const crash = [...text.matchAll(CRASH)].at(-1);
  if (!crash) return undefined;
  const threads = threadsInDump(text.slice(crash.index));
  const crashed = threads.find((thread) => thread.startsWith("Current thread "));
  const frames = shortenStack(framesInDump(crashed ?? threads.at(-1) ?? ""), CRASH_FRAMES);
  const where = crashed ? "in native code, called from:" : "in a native thread, while the main thread was:";
  const before = text.slice(0, crash.index).split("\n").filter(Boolean);
  return [
    ...before.slice(0, -LINES_BEFORE_CRASH).filter(isCause).slice(-1),
    ...before.slice(-LINES_BEFORE_CRASH).map((line) => line.slice(0, LINE_LENGTH)),
    frames.length > 0 ? `${crash[1]} ${where}` : `${crash[1]} in native code, with no Python code running`,
    ...frames.map((frame) => `    ${frame}`),
  ].join("\n");
}
