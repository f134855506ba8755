// Turns what goes wrong between an agent and etcd into a cause and a remedy. `rejected` means that waiting is useless.
import { X509Certificate } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { TLSSocket } from "node:tls";
import { codeOf, messageOf, orNothing } from "../../common/errors.js";
import { DialError } from "../../store/connection/dial.js";

/** etcd answered, with an error. */
export class EtcdRefusal extends DialError {
  constructor(
    readonly status: number,
    message: string,
    isPassing: boolean,
  ) {
    super(isPassing ? "unanswered" : "rejected", message);
  }
}

const CLIENT_AUTH = "1.3.6.1.5.5.7.3.2";
const NOT_ETCD = "this is not the client port of etcd 3.4 or later, with its JSON gateway on";
const TEXT_QUOTED = 200;

/** By what etcd says. */
const REMEDIES: [RegExp, string][] = [
  [/user name is empty/, "etcd has authentication on, so add user and password_file to --rdzv-conf"],
  [/invalid user ID or password/, "check user and password_file in --rdzv-conf"],
  [/permission denied/, "--rdzv-conf must name a user who may read and write the keys under etcd_prefix"],
  [
    /CommonName/,
    "with authentication on, etcd's gateway takes only a client certificate that has no CN, " +
      "together with user and password_file in --rdzv-conf",
  ],
];

/** A certificate that lists no uses is good for all. */
function isForServersOnly(uses: readonly string[] | undefined): boolean {
  return uses !== undefined && !uses.includes(CLIENT_AUTH);
}

/** Read this as soon as the response begins, since it then lets go of its socket. */
export function hasServerOnlyCertificate({ socket }: IncomingMessage): boolean {
  return socket instanceof TLSSocket && isForServersOnly(socket.getPeerCertificate()?.ext_key_usage);
}

export function explainAnswer(status: number, body: string, isServerOnly: boolean): EtcdRefusal {
  const message: unknown = orNothing(() => JSON.parse(body).message);
  const said = typeof message === "string" ? message : body.trim().replace(/\s+/g, " ").slice(0, TEXT_QUOTED);
  const remedy = REMEDIES.find(([pattern]) => pattern.test(said))?.[1];
  if (remedy) return new EtcdRefusal(status, `${said}; ${remedy}`, false);
  // The gateway is a client of its own etcd, and shows it the server's certificate.
  if (status === 503 && isServerOnly && /connection|certificate/.test(said)) {
    const fix =
      "etcd's own certificate is for serverAuth only, and its JSON gateway needs one that allows clientAuth too";
    return new EtcdRefusal(status, `${said}; ${fix}`, false);
  }
  const isPassing = status >= 500 || status === 408;
  if (typeof message === "string") return new EtcdRefusal(status, message, isPassing);
  const hint =
    status === 404 ? "; an etcd that is started with --config-file needs enable-grpc-gateway: true there" : "";
  return new EtcdRefusal(status, `HTTP ${status}${said && ` (${said})`}: ${NOT_ETCD}${hint}`, isPassing);
}

export function explainError(error: unknown, tls: { cert?: Buffer | undefined } | undefined): DialError {
  if (error instanceof DialError) return error;
  const code = codeOf(error) ?? "";
  const message = messageOf(error).trim() || code;
  if (code === "ECONNREFUSED") return new DialError("absent", "nothing is listening");
  const isReset = code === "ECONNRESET" || code === "EPIPE";
  if ((isReset || code.includes("ALERT")) && tls?.cert && isForServersOnly(new X509Certificate(tls.cert).keyUsage)) {
    return new DialError(
      "rejected",
      "TLS failed: cert in --rdzv-conf is for serverAuth only, and must allow clientAuth",
    );
  }
  if (/CERT|SSL|TLS|EPROTO|UNABLE_TO/.test(code)) {
    return new DialError("rejected", `TLS failed (${message}); check protocol, cacert, cert and key in --rdzv-conf`);
  }
  if (code.startsWith("HPE_")) return new DialError("rejected", NOT_ETCD);
  const hint = tls ? "if it wants a certificate, add cert and key" : "if it serves TLS, add protocol=https";
  return new DialError("unanswered", isReset ? `${message} (${hint} to --rdzv-conf)` : message);
}
