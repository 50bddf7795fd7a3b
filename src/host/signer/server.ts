/** ThreshSign as a process of its own. It trusts nothing that arrives on its socket. */
import { once } from "node:events";
import { chmodSync, existsSync, lstatSync, unlinkSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { fileError } from "../../files/json.js";
import { ConfigError } from "../../formats/cluster/fields.js";
import { decode } from "../../formats/codec.js";
import { SignerAnswer, SignerCall, SignerHello } from "../../formats/generated/signer.js";
import { usesSigner } from "../../formats/protocols.js";
import { encodeFrame } from "../../net/frames.js";
import { DEFAULT_SIGNER_SOCKET, type ReplicaSettings } from "../directories/replica-dir.js";
import { signerKeyFile } from "../directories/signer-dir.js";
import { dispatch } from "./calls.js";
import type { OpenSigner, SignerEvents } from "./handle.js";
import { instancesOf, openLocalSigner } from "./local.js";
import {
  checkSocketPath,
  FRAME_BYTES_MAX,
  IN_FLIGHT_MAX,
  readFrames,
  SOCKET_VERSION,
  writeFrame,
} from "./socket.js";

/** One replica, and room for its dead predecessors. */
const CONNECTIONS_MAX = 8;

export interface SignerServer {
  readonly socketPath: string;
  close(): Promise<void>;
}

function serve(replica: ReplicaSettings, local: OpenSigner, socket: Socket): void {
  const hello = {
    version: SOCKET_VERSION,
    cluster: replica.cluster.domain.cluster,
    replica: replica.id,
    locked: local.state() === "locked",
  };
  socket.write(encodeFrame(SignerHello, hello));
  let unanswered = 0;
  const respond = (answer: SignerAnswer): void => {
    unanswered--;
    if (socket.writable) writeFrame(socket, encodeFrame(SignerAnswer, answer));
  };
  const abilities = {
    instances: instancesOf(replica),
    makesShares: replica.cluster.groupKeys.trusted !== undefined,
  };
  readFrames(socket, (frame) => {
    if (++unanswered > IN_FLIGHT_MAX || socket.writableLength > IN_FLIGHT_MAX * FRAME_BYTES_MAX) {
      return new Error(`it has more than ${IN_FLIGHT_MAX} calls in flight`);
    }
    const call = decode(SignerCall, frame);
    const taken = call !== undefined && dispatch(abilities, local.signer, call, respond);
    return taken ? undefined : new Error("it sent a malformed call");
  });
}

function socketPathOf(replica: ReplicaSettings): string {
  const { dir, cluster, signerSocket } = replica;
  if (!usesSigner(cluster.protocol)) {
    throw new ConfigError(`${cluster.protocol} has no signer. Run "destiny replica" alone.`);
  }
  if (signerSocket === undefined) {
    throw new ConfigError(
      `This replica runs its signer in its own process. To separate them, stop it and add ` +
        `"signerSocket": "${DEFAULT_SIGNER_SOCKET}" to ${join(dir, "replica.json")}.`,
    );
  }
  checkSocketPath(replica, signerSocket);
  return signerSocket;
}

/** Removes the socket that a killed signer left, and nothing else. */
async function clearStaleSocket(path: string): Promise<void> {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats === undefined) return;
  if (!stats.isSocket()) {
    throw new ConfigError(`${path} exists and is not a socket. Choose another signerSocket.`);
  }
  const probe = connect(path);
  try {
    await once(probe, "connect");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ECONNREFUSED") throw error;
    return unlinkSync(path);
  } finally {
    probe.destroy();
  }
  throw new ConfigError(`Another process listens on ${path}. Choose another signerSocket.`);
}

export async function startSignerServer(
  replica: ReplicaSettings,
  events: SignerEvents,
): Promise<SignerServer> {
  const socketPath = socketPathOf(replica);
  if (!existsSync(replica.signerDir)) {
    throw new ConfigError(
      `${signerKeyFile(replica.signerDir)} is missing. Never restore it from a copy: ` +
        `the replica can run without it, and then does not vote.`,
    );
  }
  // Its lock comes first, so a second copy never touches the socket of the first.
  const local = await openLocalSigner(replica, events);
  const sockets = new Set<Socket>();
  const server = createServer((socket) => {
    sockets.add(socket);
    socket.on("close", () => sockets.delete(socket));
    socket.on("error", (error) => events.onWarning("dropped a connection", error.message));
    serve(replica, local, socket);
  });
  server.maxConnections = CONNECTIONS_MAX;
  const close = async (): Promise<void> => {
    const closed = new Promise((resolve) => server.close(resolve));
    for (const socket of sockets) socket.destroy();
    await closed;
    await local.close();
  };
  try {
    await clearStaleSocket(socketPath);
    await once(server.listen(socketPath), "listening");
    chmodSync(socketPath, 0o660);
  } catch (error) {
    await close();
    throw fileError("listen on", socketPath, error);
  }
  server.on("error", (error) => events.onWarning("could not accept a connection", error.message));
  return { socketPath, close };
}
