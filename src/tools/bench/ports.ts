import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";

/** Below the ports of outgoing connections, one of which could take a replica's before it listens. */
const PORTS = [10_000, 30_000] as const;
const ATTEMPTS_MAX = 100;

async function isFree(port: number): Promise<boolean> {
  const server = createServer();
  try {
    await once(server.listen(port, "127.0.0.1"), "listening");
  } catch {
    return false;
  }
  await once(server.close(), "close");
  return true;
}

/** The first of `count` free loopback ports in a row. */
export async function freePorts(count: number): Promise<number> {
  for (let attempt = 0; attempt < ATTEMPTS_MAX; attempt++) {
    const base = randomInt(...PORTS);
    let free = 0;
    while (free < count && (await isFree(base + free))) free++;
    if (free === count) return base;
  }
  throw new Error(`Found no ${count} free ports in a row on 127.0.0.1. Is loopback up?`);
}
