// What the agent and our module in a Python worker say to each other. The other end is in python/tsrun/_worker/.
import type { Call } from "../monitoring/telemetry.js";

/** An import, with its circumstances, or the setting of a variable. The agent passes it from a worker to a standby. */
export interface ImportStep {
  module?: string;
  /** Why a standby must stop before this import. */
  obstacle?: string;
}

export type FromPython =
  /** `dumps` says that SIGURG has it add its main thread's stack to its stack file. */
  | { type: "pythonStarted"; pid: number; dumps: boolean }
  /** Its thread is running, and will answer a `question`. */
  | { type: "pythonListening"; threadId: number }
  /** A collective has begun or ended, or the script `hasLeft` by destroying its process group. */
  | { type: "collectives"; count: number; isWaiting: boolean; hasLeft: boolean }
  | { type: "calls"; calls: Call[] }
  | { type: "answer"; question: number; frames: string[] }
  /** It is about to connect to the job's TCPStore. With `mustOpen`, nobody else is going to ask for one. */
  | { type: "storeWanted"; mustOpen: boolean }
  // For --warm-restart, from a worker:
  | { type: "imported"; step: ImportStep }
  | { type: "importing" }
  | { type: "warmStart"; packages: string[]; obstacle: string | null }
  | { type: "coldStart"; why: string }
  | { type: "lateDifference"; why: string }
  // And from a standby:
  | { type: "preloaded"; packages: string[]; obstacle: string | null }
  | { type: "preloadSpoiled"; module: string; obstacle: string };

export type ToPython =
  | { type: "question"; question: number; withCalls: boolean }
  | { type: "store"; isServed: boolean }
  /** `arguments` are the interpreter's, with which a standby can start itself afresh. */
  | { type: "preload"; steps: ImportStep[]; arguments: string[] };
