import { type Environment, mpiVariables, type RankVariables } from "./mpi.js";
import { readSlurmStep } from "./slurm.js";

export interface LocalPlace {
  rank: number;
  localRank: number;
  localWorldSize: number;
}

export const TORCH_VARIABLES: RankVariables = ["RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE"];

/** This process's place on its node, whether tsrun, torchrun, srun or mpirun started it. A lone process is 0 of 1. */
export function localPlace(env: Environment): LocalPlace {
  const variables = env.LOCAL_RANK || env.LOCAL_WORLD_SIZE ? TORCH_VARIABLES : mpiVariables(env);
  const step = variables ? undefined : readSlurmStep(env);
  const read = (place: 0 | 2 | 3): number | undefined => wholeNumberIn(variables && env[variables[place]]);
  const localRank = step?.localRank ?? read(2) ?? 0;
  return {
    rank: wholeNumberIn(env.RANK) ?? step?.rank ?? read(0) ?? 0,
    localRank,
    localWorldSize: Math.max(step?.localWorldSize ?? read(3) ?? 1, localRank + 1),
  };
}

function wholeNumberIn(text: string | undefined): number | undefined {
  return text !== undefined && /^\s*\d+\s*$/.test(text) ? Number(text) : undefined;
}
