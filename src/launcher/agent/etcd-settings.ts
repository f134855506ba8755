import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { createSecureContext } from "node:tls";
import { type Endpoint, parseEndpoint } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import type { ElectionOptions } from "../../rendezvous/etcd/election.js";
import type { ParsedConf } from "../options/rendezvous-conf.js";
import { UsageError } from "../options/usage-error.js";
import { checkAddress } from "./local-address.js";

export type EtcdSettings = Pick<ElectionOptions, "endpoints" | "tls" | "user" | "prefix" | "leaseSeconds">;

const ETCD_PORT = 2379;
const SCHEME = /^\s*(https?):\/\//;

/** Reads `--rdzv-endpoint` and `--rdzv-conf` for the etcd backend. torchrun has two names for each file. */
export function readEtcdSettings(list: string | undefined, conf: ParsedConf, cwd: string): EtcdSettings {
  if (!list) throw new UsageError("--rdzv-backend etcd needs --rdzv-endpoint HOST:PORT[,HOST:PORT…] to name etcd");
  if (conf.is_host !== undefined) throw new UsageError("with etcd the agents elect their host, so leave out is_host");
  const entries = list.split(",");
  const files = {
    ca: conf.cacert ?? conf.ca_cert,
    cert: conf.cert ?? conf.ssl_cert,
    key: conf.key ?? conf.ssl_cert_key,
  };
  const protocols = new Set([conf.protocol, ...entries.map((entry) => SCHEME.exec(entry)?.[1])]);
  if (Object.values(files).some(Boolean)) protocols.add("https");
  if (protocols.has("http") && protocols.has("https")) {
    throw new UsageError("--rdzv-endpoint and --rdzv-conf ask for both http and TLS to etcd; use https throughout");
  }
  return {
    endpoints: entries.map(readEndpoint),
    tls: protocols.has("https") ? readTls(files, cwd) : undefined,
    user: readUser(conf, cwd),
    prefix: conf.etcd_prefix ?? "/tsrun",
    leaseSeconds: conf.lease_ttl ?? 5,
  };
}

function readEndpoint(text: string): Endpoint {
  // The message below would repeat a password.
  if (text.includes("@"))
    throw new UsageError("give etcd's user as user and password_file in --rdzv-conf, not in its URL");
  try {
    const endpoint = parseEndpoint(text.replace(SCHEME, "").replace(/\/$/, ""), ETCD_PORT);
    checkAddress(endpoint.host, "etcd's host");
    return endpoint;
  } catch (error) {
    throw new UsageError(`--rdzv-endpoint: ${messageOf(error)}`);
  }
}

/** The password is in a file because other users can read a command line. */
function readUser({ user: name, password_file: file }: ParsedConf, cwd: string): EtcdSettings["user"] {
  if (name === undefined && file === undefined) return undefined;
  if (!name || !file) throw new UsageError("user and password_file in --rdzv-conf go together; give both");
  try {
    return { name, password: readFileSync(resolve(cwd, file), "utf8").replace(/\r?\n$/, "") };
  } catch (error) {
    throw new UsageError(`cannot read password_file of --rdzv-conf: ${messageOf(error)}`);
  }
}

function readTls(files: Record<"ca" | "cert" | "key", string | undefined>, cwd: string): EtcdSettings["tls"] {
  if (files.key && !files.cert) throw new UsageError("--rdzv-conf has a key but no cert; give both");
  try {
    // One file may hold both the certificate and its key.
    const [ca, cert, key] = [files.ca, files.cert, files.key ?? files.cert].map((file) =>
      file === undefined ? undefined : readFileSync(resolve(cwd, file)),
    );
    createSecureContext({ ca, cert, key });
    return { ca, cert, key };
  } catch (error) {
    throw new UsageError(
      `cacert, cert and key in --rdzv-conf must be PEM files that belong together: ${messageOf(error)}`,
    );
  }
}
