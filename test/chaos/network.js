// A TCP relay from each host to each other, so that partitions need no privileges.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { LOOPBACK } from "../support/net.js";

export class Network {
  #cuts = new Set();
  /** One direction of one connection each. */
  #flows = new Set();
  #servers = [];

  /** Gives the port at which host `from` reaches the replica of host `to`. */
  async relay(from, to, port) {
    const server = createServer({ noDelay: true }, (near) => {
      const far = connect({ host: LOOPBACK, port, noDelay: true });
      this.#carry({ from, to, source: near, sink: far });
      this.#carry({ from: to, to: from, source: far, sink: near });
    });
    this.#servers.push(server);
    await once(server.listen(0, LOOPBACK), "listening");
    return server.address().port;
  }

  /**
   * Cuts each direction for which `between(from, to)` holds, and gives the function that mends it.
   * Bytes wait unseen and arrive late, as when packets are lost. With `reset`, connections close.
   * The mending tells whether the cut met any connection.
   */
  cut(between, { reset = false } = {}) {
    const cut = { between, reset, met: false };
    this.#cuts.add(cut);
    this.#flows.forEach((flow) => this.#steer(flow));
    return () => {
      this.#cuts.delete(cut);
      this.#flows.forEach((flow) => this.#steer(flow));
      return cut.met;
    };
  }

  close() {
    for (const server of this.#servers) server.close();
    for (const { source } of this.#flows) source.destroy();
  }

  #carry(flow) {
    const { source, sink } = flow;
    const steer = () => this.#steer(flow);
    this.#flows.add(flow);
    source.on("data", (chunk) => sink.write(chunk) || steer());
    source.on("error", () => {});
    source.on("close", steer);
    sink.on("drain", steer).on("close", steer);
    steer();
  }

  #steer(flow) {
    const { from, to, source, sink } = flow;
    const cuts = [...this.#cuts].filter(({ between }) => between(from, to));
    for (const cut of cuts) cut.met = true;
    if (cuts.some(({ reset }) => reset)) {
      source.destroy();
      sink.destroy();
    }
    if (source.destroyed) {
      // The news of a close does not cross a cut either.
      if (cuts.length > 0 && !sink.destroyed) return;
      this.#flows.delete(flow);
      sink.destroySoon();
    } else if (cuts.length > 0 || sink.writableNeedDrain) source.pause();
    else source.resume();
  }
}
