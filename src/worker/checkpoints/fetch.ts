import { codeOf, messageOf } from "../../common/errors.js";
import { decodeSafetensors } from "../state/safetensors.js";
import { DamagedFileError } from "../state/safetensors-header.js";
import type { StateDict } from "../state/stateful.js";
import { readWhole } from "./files.js";
import type { CheckpointFile } from "./folder.js";
import type { Sharing } from "./sharing.js";

/** A file, and the rank that can read it. */
export interface Candidate extends CheckpointFile {
  holder: number;
}

/** Merges the ranks' listings, newest first. A file that several ranks see is read by the lowest of them. */
export function mergeListings(listings: readonly CheckpointFile[][]): Candidate[] {
  const distinct = new Map<string, Candidate>();
  for (const [holder, files] of listings.entries()) {
    for (const file of files) if (!distinct.has(file.identity)) distinct.set(file.identity, { ...file, holder });
  }
  return [...distinct.values()].sort((a, b) => b.step - a.step || b.modifiedMs - a.modifiedMs);
}

/** Gives every rank the holder's file, or what is wrong with it. */
export async function fetchCheckpoint(
  { path, holder }: Pick<Candidate, "path" | "holder">,
  sharing: Sharing,
): Promise<{ saved: StateDict } | { damage: string }> {
  let own: { bytes: Uint8Array; saved: StateDict } | undefined;
  const found = await sharing.onRank(holder, `read ${path}`, async (): Promise<number | { damage: string }> => {
    try {
      const bytes = await readWhole(path);
      own = { bytes, saved: decodeSafetensors(bytes) };
      return bytes.length;
    } catch (error) {
      // Other failures, such as a lack of permission or a newer format, are no reason to throw work away.
      if (error instanceof DamagedFileError || codeOf(error) === "EIO") return { damage: messageOf(error) };
      throw error;
    }
  });
  if (typeof found !== "number") return found;
  const bytes = own?.bytes ?? new Uint8Array(found);
  await sharing.group?.broadcast(bytes, { root: holder });
  return { saved: own?.saved ?? decodeSafetensors(bytes) };
}
