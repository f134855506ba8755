// The thread that hashes and writes, or checks, one large checkpoint file while training goes on.
import { parentPort, workerData } from "node:worker_threads";
import { codeOf, messageOf } from "../../common/errors.js";
import { inspectCheckpointFile, writeCheckpointFile } from "./format.js";
import type { IoReply, IoTask } from "./io.js";

const { path, data } = workerData as IoTask;
const reply: IoReply = await (data ? writeCheckpointFile(path, data) : inspectCheckpointFile(path)).then(
  (result) => ({ result }),
  (error) => ({ failure: messageOf(error), code: codeOf(error) }),
);
parentPort!.postMessage(reply);
