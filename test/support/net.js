// Ports, waiting and raw connections, for tests that use real sockets on loopback.
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

export const LOOPBACK = "127.0.0.1";

async function canListen(port, host) {
  const server = createServer();
  try {
    await once(server.listen(port, host), "listening");
  } catch {
    return false;
  }
  await once(server.close(), "close");
  return true;
}

export const hasIpv6 = () => canListen(0, "::1");

/**
 * The first of `count` free ports in a row. They lie below the range from which the system numbers
 * outgoing connections, one of which could otherwise take the port of a replica that is restarting.
 */
export async function freePorts(count) {
  for (;;) {
    const base = randomInt(10_000, 32_000);
    let free = 0;
    while (free < count && (await canListen(base + free, LOOPBACK))) free++;
    if (free === count) return base;
  }
}

/** Polls until `check` gives something truthy, and gives that. A throw counts as "not yet". */
export async function until(what, check, timeoutMs = 60_000) {
  const deadline = performance.now() + timeoutMs;
  for (let pauseMs = 5; ; pauseMs = Math.min(2 * pauseMs, 100)) {
    let cause;
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`Gave up waiting until ${what}`, { cause });
    await sleep(pauseMs);
  }
}

/** Resolves when the socket closes, however it does. */
export function closed(socket) {
  socket.on("error", () => {});
  return new Promise((resolve) => (socket.closed ? resolve() : socket.once("close", resolve)));
}

/** A TCP relay to a loopback port. While `swallow` is set it discards bytes and closes nothing. */
export async function startRelay(t, targetPort) {
  const sockets = new Set();
  const relay = { swallow: false, swallowedBytes: 0, port: 0 };
  const server = createServer((near) => {
    const far = connect(targetPort, LOOPBACK);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.setNoDelay(true);
      from.on("data", (chunk) => {
        if (relay.swallow) relay.swallowedBytes += chunk.length;
        else to.write(chunk);
      });
      void closed(from).then(() => relay.swallow || to.destroy());
    }
  });
  await once(server.listen(0, LOOPBACK), "listening");
  relay.port = server.address().port;
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return relay;
}
