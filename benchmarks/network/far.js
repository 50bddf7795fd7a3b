// The other ends, in a process of their own. Each answers a frame with a frame.
import { once } from "node:events";
import { connect } from "node:tls";
import { ClientMessage } from "../../dist/formats/generated/client.js";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { PeerMessage } from "../../dist/formats/generated/peer.js";
import { PEER_FRAME_BYTES_MAX } from "../../dist/formats/limits.js";
import { encodeFrame, FrameReader } from "../../dist/net/frames.js";
import { greetingFrame, helloOf } from "../../dist/net/handshake.js";
import { tlsOptions } from "../../dist/net/tls.js";
import * as messages from "./messages.js";

process.on("disconnect", () => process.exit());
const [{ address, terms, ends, sends, inFlight, together }] = await once(process, "message");
const frame = encodeFrame(sends === "submit" ? ClientMessage : PeerMessage, messages[sends]());
const repeated = (count) => Buffer.concat(Array(count).fill(frame));

async function open({ seed, replica }) {
  const socket = connect({ ...address, ...tlsOptions(seed), rejectUnauthorized: false });
  socket.on("error", () => process.exit()).setNoDelay(true);
  socket.write(greetingFrame(helloOf(terms, replica), Verdict.VERDICT_ACCEPTED));
  await once(socket, "data");
  return socket;
}

const sockets = await Promise.all(ends.map(open));
let owed = 0;
for (const socket of sockets) {
  const reader = new FrameReader(PEER_FRAME_BYTES_MAX);
  socket.on("data", (chunk) => {
    reader.push(chunk);
    for (let next; (next = reader.next());) owed += Number(next.length > 0);
    // Those that answer together do so once, for a frame to each.
    const count = together ? Math.floor(owed / sockets.length) : owed;
    owed -= together ? count * sockets.length : count;
    if (count > 0) socket.write(repeated(count));
  });
}
for (const socket of together ? sockets.slice(0, 1) : sockets) socket.write(repeated(inFlight));
