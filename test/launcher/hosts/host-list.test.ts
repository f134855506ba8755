import { expect, test } from "vitest";
import { parseHostFile, parseHosts } from "../../../src/launcher/hosts/host-list.js";

const pairs = (hosts) => hosts.map(({ name, slots }) => [name, slots]);
const fromFile = (text) => pairs(parseHostFile(Buffer.from(text), "hosts.txt"));

test("--hosts takes names, users, addresses and slots", () => {
  expect(pairs(parseHosts("a, me@b.site:4,192.0.2.1,2001:db8::1,[2001:db8::2]:2,"))).toEqual([
    ["a", undefined],
    ["me@b.site", 4],
    ["192.0.2.1", undefined],
    ["2001:db8::1", undefined],
    ["2001:db8::2", 2],
  ]);
});

test("a host file may be DeepSpeed's, Open MPI's or MPICH's", () => {
  const text = "# the cluster\na slots=8\n\n  b\tslots = 4  max_slots=8 # old\nc:2\nd\nd\nd\ne";
  expect(fromFile(text)).toEqual([
    ["a", 8],
    ["b", 4],
    ["c", 2],
    ["d", 3],
    ["e", undefined],
  ]);
});

test.each([
  ["a byte-order mark and CRLF", Buffer.from("\ufeffa slots=8\r\nb\u00a0slots=4\r\n")],
  ["UTF-16", Buffer.from("\ufeffa slots=8\r\nb slots=4", "utf16le")],
  ["big-endian UTF-16 with no mark", Buffer.from("a slots=8\nb slots=4", "utf16le").swap16()],
  ["a comment in Latin-1", Buffer.from("a slots=8 # caf\xe9\rb slots=4", "latin1")],
])("a host file may have %s", (_, bytes) => {
  expect(fromFile(bytes)).toEqual([
    ["a", 8],
    ["b", 4],
  ]);
});

test.each([
  ["a\n-oProxyCommand=x", 'hosts.txt, line 2: "-oProxyCommand=x" is not a host\'s name'],
  ["a;reboot", "is not a host's name"],
  ["$(id)@a", "is not a host's name"],
  ["a slots=0", "the slots must be a whole number from 1 to 1024"],
  ["a slot=8", '"slot=8" is unknown; write a line as HOST slots=N'],
  ["# nothing", "hosts.txt names no host"],
])("%j is refused", (text, message) => {
  expect(() => fromFile(text)).toThrow(message);
});
