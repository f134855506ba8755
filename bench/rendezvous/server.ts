// The server of the rendezvous benchmark. It sends its port, and then its CPU time whenever it is asked.
import { RendezvousServer } from "../../src/rendezvous/server.js";

const server = await RendezvousServer.listen({ token: process.argv[2] });
process.on("message", () => {
  const { user, system } = process.cpuUsage();
  process.send!((user + system) / 1000);
});
process.on("disconnect", () => process.exit());
process.send!(server.port);
