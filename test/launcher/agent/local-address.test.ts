import { expect, test } from "vitest";
import { checkAddress } from "../../../src/launcher/agent/local-address.js";

test.each([
  ["fe80::1", "needs this machine's interface after it"],
  ["127.0.0.256", "neither an address nor a host name"],
  ["head..example", "1 to 63 characters"],
  ["224.0.0.1", "multicast"],
  ["ff02::1", "multicast"],
  ["255.255.255.255", "broadcast"],
  ...(process.platform === "linux" ? [["fe80::1%nosuch0", "no interface named nosuch0"]] : []),
])("%s can never work", (host, cause) => {
  expect(() => checkAddress(host, "the host")).toThrow(cause);
});

test.each(["head", "gpu_07.example.", "127.1", "0.0.0.0", "::", "2001:db8::1", "192.0.2.255"])("%s may", (host) => {
  expect(() => checkAddress(host, "the host")).not.toThrow();
});
