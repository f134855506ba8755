// Node has no names for real-time signals, and reports a child that died of one as having exited with 0. By then the
// child has been reaped, so the kernel has forgotten it too. But libuv keeps the status that waitpid gave in the child's
// handle, until after Node's "exit" event. We read it from there, through /proc/self/mem.
import type { ChildProcess } from "node:child_process";
import { openSync, readSync } from "node:fs";
import { orNothing } from "../../common/errors.js";
import { FIRST_REALTIME_SIGNAL, nameOfRealtimeSignal } from "../../common/signals.js";

export type ExitStatus = { exitCode: number; signal?: undefined } | { exitCode?: undefined; signal: string };

// Offsets in the structures of uv.h on 64-bit Linux, which libuv 1.x may not change. A loop has a ring of its handles.
const LOOP = { ring: 16n };
const HANDLE = { type: 16n, ring: 32n, pid: 104n, status: 128n };
const PREVIOUS_IN_RING = 8n;
const PROCESS_TYPE = 10;
const NEWEST_HANDLES_SEARCHED = 64;

let loop: { memory: number; address: bigint } | undefined;

/** Call it before opening sockets: Node's report gives the loop's address, but also looks up every socket's peer in DNS. */
export function findEventLoop(): void {
  loop ??= orNothing(() => {
    if (process.platform !== "linux") return undefined;
    const report = process.report as typeof process.report & { excludeNetwork: boolean };
    const { excludeNetwork } = report;
    report.excludeNetwork = true;
    try {
      const { libuv } = report.getReport() as { libuv: { type: string; address: string }[] };
      const address = BigInt(libuv.find(({ type }) => type === "loop")!.address);
      return { address, memory: openSync("/proc/self/mem", "r") };
    } finally {
      report.excludeNetwork = excludeNetwork;
    }
  });
}

/** How a child ends. Call it as soon as the child has started. It does not wait for the child's streams to close. */
export function exitStatusOf(child: ChildProcess): Promise<ExitStatus> {
  findEventLoop();
  const handle = orNothing(() => findHandle(child.pid));
  return new Promise((resolve) =>
    child.once("exit", (exitCode, named) => {
      const signal = named ?? (handle === undefined ? undefined : orNothing(() => realtimeSignalIn(handle)));
      resolve(signal ? { signal } : { exitCode: exitCode! });
    }),
  );
}

/** A wrong address only makes this throw. */
function read(address: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  readSync(loop!.memory, bytes, 0, bytes.length, address);
  return bytes;
}

/** Undefined where the layout is not the one that we know, since the type and the pid then do not both match. */
function findHandle(pid: number | undefined): bigint | undefined {
  let link = loop!.address + LOOP.ring;
  for (let searched = 0; searched < NEWEST_HANDLES_SEARCHED; searched++) {
    link = read(link + PREVIOUS_IN_RING).readBigUInt64LE();
    const handle = link - HANDLE.ring;
    const isProcess = read(handle + HANDLE.type).readInt32LE() === PROCESS_TYPE;
    if (isProcess && read(handle + HANDLE.pid).readInt32LE() === pid) return handle;
  }
  return undefined;
}

function realtimeSignalIn(handle: bigint): string | undefined {
  const signal = read(handle + HANDLE.status).readInt32LE() & 0x7f;
  return signal >= FIRST_REALTIME_SIGNAL ? nameOfRealtimeSignal(signal) : undefined;
}
