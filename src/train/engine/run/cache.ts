import type { Program } from "./program.js";

/** Each new batch shape compiles a program. Beyond this many, the one that has gone unused longest is dropped. */
export const MAX_PROGRAMS = 16;

export class ProgramCache<Entry extends { program: Program; release?(): void }> {
  /** The most recently used comes first. */
  readonly #entries: { key: string; entry: Entry }[] = [];

  async get(key: string, compile: () => Promise<Entry>): Promise<Entry> {
    const index = this.#entries.findIndex((cached) => cached.key === key && cached.entry.program.isCurrent);
    const found = index >= 0 ? this.#entries.splice(index, 1)[0]! : { key, entry: await compile() };
    this.#entries.unshift(found);
    for (const { entry } of this.#entries.splice(MAX_PROGRAMS)) {
      entry.program.release();
      entry.release?.();
    }
    return found.entry;
  }
}
