import { readFileSync, writeFileSync } from "node:fs";
import * as http from "node:http";
import * as https from "node:https";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { scratchFolder } from "../../support/scratch.js";
import { freePort, Program } from "../../support/tsrun.js";

/** While other tests install packages, a flush to disk can take longer than a lease lasts. */
export const ETCD_ENV = { ETCD_UNSAFE_NO_FSYNC: "true" };

export const readPems = ({ ca, cert, key }) => ({
  ca: readFileSync(ca),
  cert: readFileSync(cert),
  key: readFileSync(key),
});

/** A real etcd on loopback, for one test. With `tls` it also demands a certificate from its clients. */
export async function startEtcd({ size = 1, tls = undefined, flags = {}, inConfigFile = false } = {}) {
  const freePorts = () => Promise.all(Array.from({ length: size }, freePort));
  const [clientPorts, peerPorts] = [await freePorts(), await freePorts()];
  const folder = scratchFolder();
  const peerUrl = (index) => `http://127.0.0.1:${peerPorts[index]}`;

  const members = clientPorts.map((port, index) => {
    const clientUrl = `${tls ? "https" : "http"}://127.0.0.1:${port}`;
    const settings = {
      name: `m${index}`,
      "data-dir": join(folder, `m${index}`),
      "listen-client-urls": clientUrl,
      "advertise-client-urls": clientUrl,
      "listen-peer-urls": peerUrl(index),
      "initial-advertise-peer-urls": peerUrl(index),
      "initial-cluster": clientPorts.map((_, other) => `m${other}=${peerUrl(other)}`).join(","),
      // A lone member has nobody to hear from, and starts only after its first election timeout.
      ...(size === 1 && { "heartbeat-interval": 10, "election-timeout": 50 }),
      ...(tls && { "cert-file": tls.cert, "key-file": tls.key, "trusted-ca-file": tls.ca, "client-cert-auth": true }),
      ...flags,
    };
    const file = join(folder, `m${index}.yaml`);
    writeFileSync(file, JSON.stringify(settings));
    const given = Object.entries(inConfigFile ? { "config-file": file } : settings);
    return new Program(["etcd", ...given.map(([name, value]) => `--${name}=${value}`)], { env: ETCD_ENV });
  });
  for (const member of members) await member.waitFor(/serving (insecure )?client (requests|traffic)/);

  const pems = tls && readPems(tls);
  const call = (path, body, authorization = "") =>
    new Promise((resolve, reject) => {
      const options = { host: "127.0.0.1", port: clientPorts[0], path: `/v3/${path}`, method: "POST", ...pems };
      const request = (tls ? https : http).request({ ...options, headers: authorization ? { authorization } : {} });
      request.on("response", (response) => resolve(json(response))).on("error", reject);
      request.end(JSON.stringify(body));
    });
  const everything = async () => (await call("kv/range", { key: btoa("\0"), range_end: btoa("\0") })).kvs ?? [];
  return {
    members,
    endpoints: clientPorts.map((port) => ({ host: "127.0.0.1", port })),
    list: clientPorts.map((port) => `127.0.0.1:${port}`).join(","),
    call,
    /** Turns authentication on. `access` maps each user, whose password is its name twice, to READ or READWRITE. */
    async addUsers(access) {
      for (const [name, permType] of Object.entries({ root: "READWRITE", ...access })) {
        await call("auth/user/add", { name, password: name + name });
        await call("auth/role/add", { name });
        await call("auth/role/grant", { name, perm: { permType, key: btoa("/tsrun/"), range_end: btoa("/tsrun0") } });
        await call("auth/user/grant", { user: name, role: name });
      }
      await call("auth/enable", {});
    },
    put: (key, value) => call("kv/put", { key: btoa(key), value: Buffer.from(value).toString("base64") }),
    remove: (key) => call("kv/deleterange", { key: btoa(key) }),
    contents: async () =>
      Object.fromEntries((await everything()).map(({ key, value }) => [atob(key), JSON.parse(atob(value))])),
  };
}
