import { once } from "node:events";
import { connect } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { FRAME_BYTES } from "../../../src/worker/transport/connection.js";
import { Connector, discard } from "../../../src/worker/transport/connector.js";
import { seal } from "../../../src/worker/transport/handshake.js";

async function listening(rank, token = "token") {
  const connector = new Connector(rank, token, { createSegment: () => undefined, onFallback: () => {} });
  onTestFinished(() => connector.close());
  const port = await connector.listen("127.0.0.1");
  return { connector, card: { rank, address: "127.0.0.1", port, secret: connector.secret } };
}

/** Sends the bytes, and gives what came back before the connection closed. */
async function replyTo({ port }, bytes) {
  const socket = connect(port, "127.0.0.1").on("error", () => {});
  const chunks = [];
  socket.on("data", (chunk) => chunks.push(chunk)).end(bytes);
  await new Promise((closed) => socket.on("close", closed));
  return Buffer.concat(chunks);
}

async function expectLink(dialer, listener, name) {
  const links = await Promise.all([dialer.connector.dial(listener.card, name), listener.connector.accept(0, name)]);
  expect(links.map(({ connection }) => connection.isClosed)).toEqual([false, false]);
  links.forEach(discard);
}

test("stray connections get no answer and do no harm", async () => {
  const [first, second] = [await listening(0), await listening(1)];
  const silent = connect(second.card.port, "127.0.0.1").on("error", () => {});
  onTestFinished(() => silent.destroy());
  await once(silent, "connect");
  for (const bytes of ["", "GET / HTTP/1.1\r\n\r\n", Buffer.alloc(FRAME_BYTES), Buffer.alloc(1 << 20, 7)]) {
    expect(await replyTo(second.card, bytes)).toHaveLength(0);
  }
  await expectLink(first, second, "calls");
});

test("a rank of another generation or with another token is turned down, and takes nobody's place", async () => {
  const [first, second, outsider] = [await listening(0), await listening(1), await listening(0, "other")];
  const stale = { ...second.card, secret: first.card.secret };
  await expect(first.connector.dial(stale, "calls")).rejects.toThrow("turned the connection down");
  await expect(outsider.connector.dial(second.card, "calls")).rejects.toThrow("turned the connection down");
  await expectLink(first, second, "calls");
});

test("a greeting works only once", async () => {
  const { connector, card } = await listening(1);
  const hello = seal({ token: "token", secret: card.secret }, { from: 0, name: "calls" });
  const first = connect(card.port, "127.0.0.1").on("error", () => {});
  first.write(hello);
  discard(await connector.accept(0, "calls"));
  first.destroy();
  expect(await replyTo(card, hello)).toHaveLength(0);
});

test("a port that is closed is reported with its address", async () => {
  const [first, second] = [await listening(0), await listening(1)];
  second.connector.close();
  const message = `cannot be reached at 127.0.0.1:${second.card.port} by rank 0: ECONNREFUSED`;
  await expect(first.connector.dial(second.card, "calls")).rejects.toThrow(message);
});

test("a greeting that arrived while the listener was computing is not too late", async () => {
  const { connector, card } = await listening(1);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => void vi.useRealTimers());
  const socket = connect(card.port, "127.0.0.1").on("error", () => {});
  onTestFinished(() => socket.destroy());
  await once(socket, "connect");
  do await new Promise(setImmediate);
  while (vi.getTimerCount() === 0);
  socket.write(seal({ token: "token", secret: card.secret }, { from: 0, name: "calls" }));
  vi.runAllTimers();
  const first = await Promise.race(["data", "close"].map((event) => once(socket, event).then(() => event)));
  expect(first).toBe("data");
  discard(await connector.accept(0, "calls"));
});
