import { expect, test } from "vitest";
import { addressOfInterface } from "../../src/cluster/network-interface.js";

const linkLocal = { family: "IPv6", address: "fe80::1", scopeid: 2 };
const routed = { family: "IPv6", address: "2001:db8::1", scopeid: 0 };
const interfaces = {
  eth0: [routed, { family: "IPv4", address: "192.0.2.1" }],
  ib0: [linkLocal, routed],
  ib1: [linkLocal],
};

test("an interface gives its IPv4 address, or else one that can be routed", () => {
  expect(addressOfInterface("eth0", interfaces)).toBe("192.0.2.1");
  expect(addressOfInterface("ib0", interfaces)).toBe("2001:db8::1");
  expect(() => addressOfInterface("ib1", interfaces)).toThrow("choose from eth0 (192.0.2.1), ib0 (2001:db8::1)");
});
