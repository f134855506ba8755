import { expect, test } from "vitest";
import { readEtcdSettings } from "../../../src/launcher/agent/etcd-settings.js";

test("endpoints take etcd's port by default, and may be written as etcd's own URLs", () => {
  expect(readEtcdSettings("a, https://b:4001/,[::1]", {}, ".")).toMatchObject({
    endpoints: [
      { host: "a", port: 2379 },
      { host: "b", port: 4001 },
      { host: "::1", port: 2379 },
    ],
    tls: {},
  });
  expect(readEtcdSettings("a", {}, ".").tls).toBeUndefined();
});

test.each([
  ["a,", {}, "invalid endpoint"],
  ["a", { is_host: true }, "leave out is_host"],
  ["http://a", { protocol: "https" }, "both http and TLS"],
  ["a", { protocol: "http", cacert: "ca.pem" }, "both http and TLS"],
  ["a", { ca_cert: "absent.pem" }, "absent.pem"],
  ["a", { ssl_cert: "package.json" }, "must be PEM files"],
  ["a", { key: "key.pem" }, "a key but no cert"],
])("%s with %j is refused", (list, conf, message) => {
  expect(() => readEtcdSettings(list, conf, ".")).toThrow(message);
});
