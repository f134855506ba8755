import { inZoneOf, isLoopback } from "../../common/endpoint.js";
import type { Assignment, NodeInfo } from "../protocol.js";
import type { Node } from "./state.js";

/** A node with an explicit rank gets it if that place exists, and the nearest one otherwise. The rest keep their order. */
function inRankOrder(nodes: readonly Node[]): Node[] {
  const pinned = nodes.filter(({ info }) => info.nodeRank !== undefined);
  const free = nodes.filter(({ info }) => info.nodeRank === undefined);
  pinned.sort((a, b) => b.info.nodeRank! - a.info.nodeRank!);
  free.reverse();
  return nodes.map((_, place) => {
    const isPinnedHere = (pinned.at(-1)?.info.nodeRank ?? Number.POSITIVE_INFINITY) <= place;
    return (isPinnedHere || free.length === 0 ? pinned : free).pop()!;
  });
}

/** `nodes` has the previous members in rank order, then newcomers by age. The result is by node id, in rank order. */
export function assignRanks(nodes: readonly Node[], generation: number, restarts: number): Map<string, Assignment> {
  const ordered = inRankOrder(nodes);
  // A node that reached the server over loopback shares its machine, so others reach it as they reach the server.
  const outsideAddress = ordered.find(({ info }) => !isLoopback(info.serverAddress))?.info.serverAddress;
  const addressOf = ({ address, addressIsFixed }: NodeInfo): string =>
    addressIsFixed || !isLoopback(address) ? address : (outsideAddress ?? address);

  const roleSizes = new Map<string, number>();
  let worldSize = 0;
  const firstRanks = ordered.map(({ info }) => {
    const first = { firstRank: worldSize, firstRoleRank: roleSizes.get(info.role) ?? 0 };
    worldSize += info.workers;
    roleSizes.set(info.role, first.firstRoleRank + info.workers);
    return first;
  });

  const master = ordered[0]!;
  const shared = {
    generation,
    restarts,
    worldSize,
    groupWorldSize: ordered.length,
    masterPort: master.report.masterPort ?? 0,
  };
  return new Map(
    ordered.map(({ info }, groupRank) => [
      info.id,
      {
        ...shared,
        ...firstRanks[groupRank]!,
        groupRank,
        roleWorldSize: roleSizes.get(info.role)!,
        masterAddr: inZoneOf(addressOf(info), addressOf(master.info)),
        localAddr: addressOf(info),
      },
    ]),
  );
}
