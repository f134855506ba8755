import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { scratchFolder } from "../../support/scratch.js";

/** A new authority, and a certificate from it that serves both ends of a connection to 127.0.0.1 or etcd1. `issue` makes more. */
export function makeCertificates() {
  const folder = scratchFolder();
  const [ca, caKey] = ["ca.pem", "ca.key"].map((name) => join(folder, name));
  const request = (...args) => {
    const common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1".split(" ");
    execFileSync("openssl", [...common, ...args], { stdio: "pipe" });
  };
  request("-subj", "/CN=test authority", "-out", ca, "-keyout", caKey);
  const issue = (name, subject, extension = undefined) => {
    const [cert, key] = [`${name}.pem`, `${name}.key`].map((file) => join(folder, file));
    const extensions = ["subjectAltName=IP:127.0.0.1,DNS:etcd1", "basicConstraints=CA:FALSE", extension].filter(
      Boolean,
    );
    const signing = ["-CA", ca, "-CAkey", caKey, ...extensions.flatMap((one) => ["-addext", one])];
    request("-subj", subject, "-out", cert, "-keyout", key, ...signing);
    return { ca, cert, key };
  };
  return { ...issue("cert", "/CN=test"), issue };
}
