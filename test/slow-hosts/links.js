// Relays on loopback that give each direction between two hosts a delay and a rate.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { LOOPBACK } from "../support/net.js";

/** Connections that share a link take turns by the packet, as TCP's flows do. */
const PACKET_BYTES = 1460;
/** How far ahead a connection may book its link, so that a late timer leaves the link busy. */
const BOOKING_MS = 20;

export class ShapedLinks {
  /** When each direction will have sent all that it has taken. */
  #freeAtMs = new Map();
  #servers = [];
  #sockets = new Set();

  /** `roundTripMs` is a number, or a function of two hosts. */
  constructor({ roundTripMs, bytesPerMs = Infinity }) {
    Object.assign(this, { roundTripMs, bytesPerMs });
  }

  /** Gives the port at which host `from` reaches the replica of host `to`. */
  async relay(from, to, port) {
    const options = { noDelay: true, allowHalfOpen: true };
    const server = createServer(options, (near) => {
      const far = connect({ ...options, host: LOOPBACK, port });
      void this.#carry(near, far, from, to);
      void this.#carry(far, near, to, from);
    });
    this.#servers.push(server);
    await once(server.listen(0, LOOPBACK), "listening");
    return server.address().port;
  }

  close() {
    for (const server of this.#servers) server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  async #carry(source, sink, from, to) {
    const direction = `${from} to ${to}`;
    const { roundTripMs } = this;
    const oneWayMs = (typeof roundTripMs === "function" ? roundTripMs(from, to) : roundTripMs) / 2;
    this.#sockets.add(source);
    source.on("error", () => {}).on("close", () => this.#sockets.delete(source));
    const packetBytes = this.bytesPerMs === Infinity ? Infinity : PACKET_BYTES;
    let arrived = Promise.resolve();
    const send = (bytes, arrive) => {
      const startMs = Math.max(performance.now(), this.#freeAtMs.get(direction) ?? 0);
      const sentMs = startMs + bytes / this.bytesPerMs;
      this.#freeAtMs.set(direction, sentMs);
      arrived = arrived.then(() => sleepUntil(sentMs + oneWayMs)).then(arrive);
      return sleepUntil(sentMs - BOOKING_MS);
    };
    try {
      for await (const chunk of source) {
        for (let at = 0; at < chunk.length && !sink.destroyed; at += packetBytes) {
          const packet = chunk.subarray(at, at + packetBytes);
          await send(packet.length, () => sink.write(packet));
        }
      }
    } catch {
      // A reset crosses the link as a close does.
    }
    await send(0, () => sink.destroySoon());
  }
}

async function sleepUntil(atMs) {
  const leftMs = atMs - performance.now();
  if (leftMs > 0) await sleep(Math.ceil(leftMs));
}
