// Compiled TypeScript, kept beside the installation. Without it, every worker would run esbuild once for each file of
// a project at every restart. Where it cannot be kept, nothing else changes.
import fs from "node:fs";
import { packageFile } from "../../package-file.js";

const FOLDER = packageFile("node_modules/.cache/tsrun");

/** An entry begins with its whole key, which is everything that the value was made from, so it is never stale. */
function headerOf(key: string): Buffer {
  return Buffer.from(`${process.version} ${key.length}\n${key}`);
}

export function readCached(name: string, key: string): string | undefined {
  try {
    const [entry, header] = [fs.readFileSync(`${FOLDER}/${name}`), headerOf(key)];
    return header.equals(entry.subarray(0, header.length)) ? entry.subarray(header.length).toString() : undefined;
  } catch {
    return undefined;
  }
}

export function writeCached(name: string, key: string, code: string): void {
  const draft = `${FOLDER}/${name}.${Math.random()}`;
  try {
    fs.mkdirSync(FOLDER, { recursive: true });
    try {
      fs.writeFileSync(draft, headerOf(key), { mode: 0o600 });
      fs.appendFileSync(draft, code);
      fs.renameSync(draft, `${FOLDER}/${name}`);
    } finally {
      fs.rmSync(draft, { force: true });
    }
  } catch {
    // The installation is read-only, or the disk is full.
  }
}
