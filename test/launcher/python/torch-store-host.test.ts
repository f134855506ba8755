import { expect, test } from "vitest";
import { describeWith } from "../../support/peers.js";
import { freePort, runTsrun } from "../../support/tsrun.js";
import { fixture, folderWith, withTorch } from "./support.js";

describeWith(["pytorch"], "PyTorch's store", () => {
  test("is at the launcher's address and at MASTER_PORT, is new after a restart, and outlives rank 0", async () => {
    const port = await freePort();
    const flags = ["--nnodes=2", "--master-addr=127.0.0.1", `--master-port=${port}`, "--max-restarts=1"];
    const run = (rank) =>
      runTsrun([...flags, `--node-rank=${rank}`, fixture("stores.py"), `localhost:${port}`], { env: withTorch });
    const [first, second] = await Promise.all([0, 1].map(run));
    const common = { sums: [3, 3, 3], stale: false, keysOfTsrun: [] };
    expect(first.records).toEqual([{ rank: 0, socket: "", ...common }]);
    expect(second.records).toEqual([{ rank: 1, socket: "hello", afterRank0: 7, ...common }]);
    expect([first.exitCode, second.exitCode]).toEqual([0, 0]);
    expect(first.stderr).not.toContain("warning");
  });

  test("frees MASTER_PORT once the group is destroyed, and comes back with its keys when it is wanted", async () => {
    const cwd = folderWith({
      "job.py": `import contextlib, os, socket, time, torch.distributed as dist
master = ("127.0.0.1", int(os.environ["MASTER_PORT"]))
dist.init_process_group("gloo")
dist.TCPStore(*master).set("note", "kept")
dist.destroy_process_group()
while not time.sleep(0.02):
    with contextlib.suppress(OSError), socket.create_server(master): break
print(dist.TCPStore(*master).get("note").decode())`,
    });
    expect((await runTsrun(["job.py"], { cwd, env: withTorch })).stdout).toBe("kept\n");
  });

  test("is left to rank 0 when a wrapper chooses the port, or may run several programs", async () => {
    const port = await freePort();
    const cwd = folderWith({
      "job.py": `import os, torch.distributed as dist
store = dist.TCPStore("127.0.0.1", int(os.environ["MASTER_PORT"]), is_master=True)
print(store.add("runs", 1))`,
      "run.sh": `#!/bin/sh\n"$PYTHON_EXEC" job.py; "$PYTHON_EXEC" job.py; MASTER_PORT=${port} exec "$PYTHON_EXEC" job.py`,
    });
    expect((await runTsrun(["--no-python", "./run.sh"], { cwd, env: withTorch })).stdout).toBe("1\n1\n1\n");
  });
});
