import { type ChildProcess, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { afterAll, beforeAll } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { python } from "../../support/peers.js";

/** JSON has no NaN or infinity, so those travel as text. */
function encodeTensors(_key, value) {
  if (!ArrayBuffer.isView(value?.data)) return value;
  const data = Array.from(value.data, (element) => (Number.isFinite(element) ? element : String(element)));
  return { data, shape: value.shape, isInteger: !(value.data instanceof Float32Array) };
}

/** Starts PyTorch for the current suite. The function that it returns sends pytorch_oracle.py one request. */
export function usePyTorch() {
  let child: ChildProcess;
  let answers: AsyncIterator<string>;
  beforeAll(() => {
    child = spawn(python, [packageFile("test/train/nn/pytorch_oracle.py")], { stdio: ["pipe", "pipe", "inherit"] });
    answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  });
  afterAll(() => void child.kill());
  return async (request) => {
    child.stdin.write(`${JSON.stringify(request, encodeTensors)}\n`);
    const { value, done } = await answers.next();
    if (done) throw new Error("PyTorch exited without answering");
    const { tensors, error } = JSON.parse(value, (key, part) => (key === "data" ? part.map(Number) : part));
    if (error) throw new Error(`PyTorch raised ${error}`);
    return tensors;
  };
}
