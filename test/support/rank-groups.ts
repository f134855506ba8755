import { onEach, openGroups } from "./ranks.js";

/** Runs `body` as every rank of a new job, and gives the ranks' results. */
export async function onRanks(worldSize, body) {
  return onEach(await openGroups(worldSize), body);
}
