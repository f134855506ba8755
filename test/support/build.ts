import { execFileSync } from "node:child_process";

/** Tests run the bundled programs, as users do, so the bundle must match the source. */
export default function build() {
  for (const script of ["scripts/bundle.js", "native/build.js"]) {
    execFileSync(process.execPath, [script], { stdio: ["ignore", "ignore", "inherit"] });
  }
}
