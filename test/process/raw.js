// Connections that have shaken hands and then write whatever a test likes.
import { once } from "node:events";
import { connect } from "node:tls";
import { kvApp } from "../../dist/apps/kv/app.js";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { greetingFrame, helloOf, readGreeting } from "../../dist/net/handshake.js";
import { tlsOptions } from "../../dist/net/tls.js";

export function frame(body) {
  const prefix = Buffer.alloc(4);
  prefix.writeUInt32BE(body.length);
  return Buffer.concat([prefix, body]);
}

/** Comes as a client, or as the peer `as`. */
export async function openRaw({ cluster }, id, seed, as) {
  const { address } = cluster.replicas[id];
  const socket = connect({ ...address, ...tlsOptions(seed), rejectUnauthorized: false });
  socket.setNoDelay(true).on("error", () => {});
  const terms = { fingerprint: cluster.domain.cluster, protocol: cluster.protocol, app: kvApp };
  socket.write(greetingFrame(helloOf(terms, as), Verdict.VERDICT_ACCEPTED));
  const received = [];
  socket.on("data", (chunk) => received.push(chunk));
  const [first] = await once(socket, "data");
  const { verdict } = readGreeting(first.subarray(4, 4 + first.readUInt32BE(0)));
  return { socket, received, verdict };
}
