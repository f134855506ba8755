import { type Fields, parseFields } from "./parse-fields.js";
import { UsageError } from "./usage-error.js";
import { boolean, choice, integer, isObject, seconds, text, value } from "./values.js";

const etcdShape = {
  protocol: choice(["http", "https"]),
  cacert: text,
  cert: text,
  key: text,
  ca_cert: text,
  ssl_cert: text,
  ssl_cert_key: text,
  etcd_prefix: text,
  lease_ttl: integer(2, 3600),
  user: text,
  password_file: text,
};

export const ETCD_KEYS = Object.keys(etcdShape);

const shape = {
  timeout: seconds(0.001),
  join_timeout: seconds(0.001),
  last_call_timeout: seconds(0),
  close_timeout: seconds(0),
  heartbeat_timeout: seconds(0),
  keep_alive_interval: seconds(0.01),
  keep_alive_max_attempt: integer(1, 1000),
  read_timeout: seconds(0.001),
  restart_backoff: seconds(0),
  set_aside_after: integer(0, 1000),
  is_host: boolean,
  store_type: value(
    () => "can only be tcp: tsrun has no file store, so give --rdzv-endpoint a HOST:PORT",
    (input) => (input === "tcp" ? input : undefined),
  ),
  rank: integer(0, Number.MAX_SAFE_INTEGER),
  ...etcdShape,
};

export type ParsedConf = Fields<typeof shape>;

/** Takes an object, or the flag's `key=value,key=value`. */
export const rendezvousConf = value("key=value pairs", (input): ParsedConf | undefined => {
  const fields = typeof input === "string" ? Object.fromEntries(splitPairs(unquote(input))) : input;
  return isObject(fields) ? parseFields(shape, fields, (key) => `--rdzv-conf key ${key}`) : undefined;
});

/** A command that is built in a variable or a job template reaches us with its quotes still on. */
function unquote(input: string): string {
  return input.trim().replace(/^(["'])(.*)\1$/s, "$2");
}

function splitPairs(input: string): [string, string][] {
  if (input.trim() === "") return [];
  return input.split(",").map((pair) => {
    const equals = pair.indexOf("=");
    const [key, setting] = [pair.slice(0, Math.max(equals, 0)).trim(), pair.slice(equals + 1).trim()];
    if (!key || !setting) throw new UsageError(`--rdzv-conf takes key=value,key=value, not ${JSON.stringify(pair)}`);
    return [key, setting];
  });
}
