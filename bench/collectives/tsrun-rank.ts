// One rank of the collectives benchmark. gloo_rank.py and mpi-rank.c do exactly the same.
import { initProcessGroup } from "@tsrun/elastic/worker";

const group = await initProcessGroup();
const { rank, worldSize } = group;

const pattern = (index: number): number => index & 255;
const sumOverRanks = (value: number): number => worldSize * value + (worldSize * (worldSize - 1)) / 2;

interface Arrays {
  whole: Float32Array;
  /** As long as one rank's share of `whole`. */
  part: Float32Array;
}

interface Operation {
  input: keyof Arrays;
  output: keyof Arrays;
  call(arrays: Arrays): Promise<unknown>;
  /** What the output holds at `index`, given the length of a part. */
  expected(index: number, part: number, batch: number): number;
}

const OPERATIONS: Record<string, Operation> = {
  allReduce: {
    input: "whole",
    output: "whole",
    call: ({ whole }) => group.allReduce(whole),
    expected: (index, _, batch) => sumOverRanks(pattern(index) + batch),
  },
  allGather: {
    input: "part",
    output: "whole",
    call: ({ whole, part }) => group.allGather(part, { output: whole }),
    expected: (index, part, batch) => pattern(index % part) + batch + Math.floor(index / part),
  },
  reduceScatter: {
    input: "whole",
    output: "part",
    call: ({ whole, part }) => group.reduceScatter(whole, { output: part }),
    expected: (index, part, batch) => sumOverRanks(pattern(rank * part + index) + batch),
  },
};

function fill(values: Float32Array, batch: number): void {
  for (let i = 0; i < values.length; i++) values[i] = pattern(i) + batch + rank;
}

async function timeBatch({ call }: Operation, all: Arrays[]): Promise<number> {
  await group.barrier();
  const start = performance.now();
  for (const arrays of all) await call(arrays);
  return (performance.now() - start) / 1000 / all.length;
}

for (const argument of process.argv.slice(2)) {
  const [name, ...numbers] = argument.split(":");
  const [bytes, calls, batches] = numbers.map(Number) as [number, number, number];
  const operation = OPERATIONS[name!]!;
  const part = Math.floor(bytes / 4 / worldSize);
  const all = Array.from({ length: calls }, () => ({
    whole: new Float32Array(part * worldSize),
    part: new Float32Array(part),
  }));
  const seconds = new Float64Array(batches);
  for (let batch = 0; batch < batches; batch++) {
    for (const arrays of all) fill(arrays[operation.input], batch);
    seconds[batch] = await timeBatch(operation, all);
    await group.barrier();
    const expected = new Float32Array(all[0]![operation.output].length);
    for (let i = 0; i < expected.length; i++) expected[i] = operation.expected(i, part, batch);
    const isRight = (arrays: Arrays): boolean =>
      Buffer.from(arrays[operation.output].buffer).equals(Buffer.from(expected.buffer));
    if (!all.every(isRight)) throw new Error(`wrong result for ${argument}`);
  }
  await group.allReduce(seconds, { op: "max" });
  if (rank === 0) console.log(`seconds ${seconds.join(" ")}`);
}
await group.close();
