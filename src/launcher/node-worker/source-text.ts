// Scripts as editors on Windows save them.

export function encodingOf(bytes: Buffer): "utf-8" | "utf-16le" | "utf-16be" {
  const mark = bytes.toString("hex", 0, 2);
  return mark === "fffe" ? "utf-16le" : mark === "feff" ? "utf-16be" : "utf-8";
}

/** Follows a byte-order mark, as tsc does, and drops it. */
export function decodeSource(bytes: Buffer): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes);
}

/** Node takes a byte-order mark only for UTF-8, and like the kernel it takes none before `#!`. */
export function hasTroublesomeMark(bytes: Buffer): boolean {
  return encodingOf(bytes) !== "utf-8" || bytes.toString("utf8", 0, 5) === "\uFEFF#!";
}
