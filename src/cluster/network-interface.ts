import { networkInterfaces } from "node:os";

/** The address to advertise for an interface such as `ib0`: IPv4 if it has one, and never a link-local one. */
export function addressOfInterface(name: string, interfaces = networkInterfaces()): string {
  const usable = Object.entries(interfaces).flatMap(([interfaceName, addresses = []]) => {
    const best = addresses.find(({ family }) => family === "IPv4") ?? addresses.find(({ scopeid }) => !scopeid);
    return best ? [{ interfaceName, address: best.address }] : [];
  });
  const found = usable.find(({ interfaceName }) => interfaceName === name);
  if (found) return found.address;
  const choices = usable.map(({ interfaceName, address }) => `${interfaceName} (${address})`).join(", ");
  throw new Error(`no network interface ${JSON.stringify(name)} is up with an address here; choose from ${choices}`);
}
