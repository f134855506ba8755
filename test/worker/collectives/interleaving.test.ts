import { expect, test } from "vitest";
import { exitCodes, startRanks } from "./rank-processes.js";
import { describeTransports } from "./transports.js";

// All ranks draw the same calls, and each draws its own pauses. A call that finishes without resolving is woken only by
// its own timeout, so its rank ends up with nothing else to do and the watchdog sees it.
const STRESS = `
  const generator = (seed) => (below) => (seed = (Math.imul(seed, 1103515245) + 12345) >>> 0, (seed >>> 8) % below);
  const [shared, own] = [generator(7), generator(group.rank + 100)];
  const { rank, worldSize } = group;
  const teams = [group, await group.subgroup([...Array(worldSize).keys()].reverse()), await group.subgroup([0, 1])];
  const pauses = [
    () => {},
    () => new Promise(setImmediate),
    () => new Promise((done) => setTimeout(done, 1)),
    async () => { for (let lap = 0; lap < 3; lap++) { block(0.2); await new Promise(setImmediate); } },
    () => block(0.7),
  ];
  const watchdog = setTimeout(() => { say({ stuck: true }); process.exit(1); }, 30_000);
  let wrong = 0;
  for (let round = 1; round <= 500; round++) {
    const pending = [];
    const expectAll = (call, values, wanted) => pending.push(call.then(() => { wrong += values.some((value) => value !== wanted); }));
    const length = [1, 2, 300, 40_000][shared(4)];
    const [inbox, distance] = [new Int32Array(length), 1 + shared(worldSize - 1)];
    expectAll(group.recv(inbox, (rank + worldSize - distance) % worldSize), inbox, round);
    for (const team of teams) {
      if (shared(3) > 0 || !team) continue;
      const values = new Int32Array(length).fill(round);
      expectAll(team.allReduce(values), values, round * team.worldSize);
      await pauses[own(pauses.length)]();
    }
    await pauses[own(pauses.length)]();
    await group.send(new Int32Array(length).fill(round), (rank + distance) % worldSize);
    await Promise.all(pending);
    watchdog.refresh();
  }
  clearTimeout(watchdog);
  say({ wrong });
  await group.close();`;

describeTransports((envOf) => {
  test.each([2, 3])("calls on many streams all resolve among timers and busy work, on %i ranks", async (size) => {
    const ranks = await startRanks(size, envOf, STRESS);
    expect(await exitCodes(ranks)).toEqual(Array(size).fill(0));
    expect(ranks.map(({ records }) => records)).toEqual(Array(size).fill([{ wrong: 0 }]));
  });

  test.each([0, 1])("rank %i is told when it has no descriptor for a link", async (short) => {
    const ranks = await startRanks(
      2,
      envOf,
      `await group.barrier();
      if (group.rank === ${short}) try { for (;;) fs.openSync("/dev/null"); } catch {}
      const values = new Int32Array(1);
      await (group.rank ? group.recv(values, 0) : group.send(values, 1)).catch(({ message }) => say({ message }));`,
      ["sh", "-c", 'ulimit -n 128 && exec "$@"', "sh"],
    );
    await exitCodes(ranks);
    for (const { records } of ranks) expect(records[0].message).toContain("file descriptors");
    expect(ranks[short].records[0].message).toContain(`rank ${short} has run out of file descriptors`);
  });
});
