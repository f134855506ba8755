import { type ChildProcess, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { afterAll, beforeAll } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { python } from "../../support/peers.js";

function encode(_key, value) {
  if (!ArrayBuffer.isView(value?.data)) return value;
  const { buffer, byteOffset, byteLength, constructor: type } = value.data;
  return {
    base64: Buffer.from(buffer, byteOffset, byteLength).toString("base64"),
    type: type.name,
    shape: value.shape,
  };
}

function decode(_key, value) {
  if (value?.base64 === undefined) return value;
  return {
    data: new globalThis[value.type](Uint8Array.from(Buffer.from(value.base64, "base64")).buffer),
    shape: value.shape,
  };
}

/**
 * Starts Python with PyTorch for the current suite. The function that it returns runs code on some variables, and gives
 * the code's `result`. Tensors travel both ways bit for bit.
 */
export function usePython() {
  let child: ChildProcess;
  let answers: AsyncIterator<string>;
  beforeAll(() => {
    child = spawn(python, [packageFile("test/train/engine/python_session.py")], { stdio: ["pipe", "pipe", "inherit"] });
    answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  });
  afterAll(() => void child.kill());
  return async (code, variables = {}) => {
    child.stdin.write(`${JSON.stringify({ code, variables }, encode)}\n`);
    const { value, done } = await answers.next();
    if (done) throw new Error("Python exited without answering");
    const { result, error } = JSON.parse(value, decode);
    if (error) throw new Error(error);
    return result;
  };
}
