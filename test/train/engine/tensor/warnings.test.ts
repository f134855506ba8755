// Each warning is given once in a process, so these tests have a file of their own.
import { expect, onTestFinished, test, vi } from "vitest";
import * as ts from "../../../../src/train/index.js";
import { ints } from "./cases.js";

test.each([
  ["x.gather(0, ts.zeros(1, 2).int())", "x.gather(0, ts.zeros(2, 1).int())", "version 0.1 stretched the indices"],
  ["ts.grad(x.sum(), [x.float()])", "ts.grad(x.mul(0.5).sum(), [x])", "zeros for a source that is not float32"],
  ["[x.mul(1e10), x.float().mul(2654435761)]", "x.mul(2654435761)", "2654435761 does not fit in int32"],
])("%s is quiet, but %s warns once", async (quiet, doubtful, message) => {
  const warn = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const run = (js) => ts.compile((x) => new Function("ts", "x", `return ${js};`)(ts, x))(ints([1, 2, 3, 4], [2, 2]));
  await run(quiet);
  expect(warn).not.toHaveBeenCalled();
  await run(doubtful);
  await run(doubtful);
  expect(warn).toHaveBeenCalledExactlyOnceWith(expect.stringContaining(message));
});
