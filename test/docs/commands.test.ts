// The other pages' samples are run beside the tests of what they describe.
import { expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { startHost } from "../deploy/support/hosts.js";
import { describeWith } from "../support/peers.js";
import { samplesIn, typeSample, userFolder } from "../support/samples.js";
import { writeScript } from "../support/tsrun.js";

test("the commands in docs/examples.md run, one after another", { timeout: 240_000 }, async () => {
  const folder = userFolder();
  const commands = samplesIn("examples", "sh");
  expect(commands).not.toEqual([]);
  for (const command of commands) {
    const shell = typeSample(command.replace(" examples/", ` ${packageFile("examples")}/`), folder);
    expect([await shell.exited, shell.stdout], command).toEqual([0, expect.stringMatching(/\w/)]);
  }
});

describeWith(["openmpi", "namespaces", "root"], "docs/clusters.md", () => {
  test("its commands for MPI and for plain variables run", async () => {
    const [host, folder] = [await startHost("node1", "127.0.0.1 node1"), userFolder()];
    const script =
      'import("@tsrun/elastic/worker").then((w) => w.initProcessGroup()).then((g) => g.close()).then(() => console.log("joined"));';
    for (const name of ["train.js", "train.ts"]) writeScript(name, script, folder);
    const asRoot = { OMPI_ALLOW_RUN_AS_ROOT: "1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: "1" };
    const env = { ...asRoot, OMPI_MCA_rmaps_base_oversubscribe: "1", OMPI_MCA_oob_tcp_if_include: "lo" };
    const commands = samplesIn("clusters", "sh")
      .join("")
      .match(/^(mpirun|RANK=|WORLD_SIZE=).*/gm);
    expect(commands).toHaveLength(4);
    for (const command of commands) {
      const onEachNode = command.includes("RANK=0") ? [command, command.replace("RANK=0", "RANK=1")] : [command];
      for (const shell of onEachNode.map((line) => typeSample(line, folder, { wrapper: host.enter(folder), env }))) {
        expect([await shell.exited, shell.stdout], command).toEqual([0, expect.stringContaining("joined")]);
      }
    }
  });
});
