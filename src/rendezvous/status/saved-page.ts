import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { packageFile } from "../../package-file.js";
import { SAVED_STATUS_ID, type SavedStatus } from "./job-status.js";

const readPart = (name: string): Promise<string> => readFile(packageFile(`dist/page/${name}`), "utf8");
const hashOf = (source: string): string => `'sha256-${createHash("sha256").update(source).digest("base64")}'`;

/** The status page as one file that holds its own data, and may load nothing. It has no key or token in it. */
export async function renderSavedPage(status: SavedStatus): Promise<string> {
  const [page, script, style, icon] = await Promise.all([
    readPart("index.html"),
    readPart("main.js"),
    readPart("style.css"),
    readPart("icon.svg"),
  ]);
  const policy = `default-src 'none'; script-src ${hashOf(script)}; style-src ${hashOf(style)}; img-src data:`;
  // Text from the job must not be able to close the element that holds it.
  const data = JSON.stringify(status).replaceAll("<", "\\u003c");
  const parts: Record<string, string> = {
    "<title>": `<meta http-equiv="content-security-policy" content="${policy}" /><title>`,
    '"icon.svg"': `"data:image/svg+xml,${encodeURIComponent(icon)}"`,
    '<link rel="stylesheet" href="style.css" />': `<style>${style}</style>`,
    '<script type="module" src="main.js">': `<script type="application/json" id="${SAVED_STATUS_ID}">${data}</script><script type="module">${script}`,
  };
  // One pass, so that nothing which has been put in is searched in its turn.
  return page.replace(new RegExp(Object.keys(parts).join("|"), "g"), (found) => parts[found]!);
}
