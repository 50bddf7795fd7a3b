/** What both ends of a signer's socket agree on. */
import type { Socket } from "node:net";
import { ConfigError } from "../../formats/cluster/fields.js";
import { FrameReader } from "../../net/frames.js";
import type { ReplicaSettings } from "../directories/replica-dir.js";

export const SOCKET_VERSION = 1;
export const FRAME_BYTES_MAX = 512;
/** Calls sent on one connection and not yet answered. */
export const IN_FLIGHT_MAX = 1024;
/** The least that Linux and macOS allow. Node would silently cut a longer path short. */
const PATH_BYTES_MAX = 103;

export function checkSocketPath({ dir }: ReplicaSettings, path: string): void {
  if (Buffer.byteLength(path) <= PATH_BYTES_MAX) return;
  throw new ConfigError(
    `${dir}/replica.json: signerSocket: ${path} is longer than the ${PATH_BYTES_MAX} bytes that ` +
      `a socket's path may have. Choose a shorter one, such as /run/destiny/signer.sock.`,
  );
}

/** Hands over each frame. An oversized one, or a complaint from `onFrame`, ends the connection. */
export function readFrames(socket: Socket, onFrame: (frame: Buffer) => Error | undefined): void {
  const reader = new FrameReader(FRAME_BYTES_MAX);
  socket.on("data", (chunk: Buffer) => {
    reader.push(chunk);
    while (!socket.destroyed) {
      const frame = reader.next();
      if (frame === undefined) return;
      const error = frame instanceof Error ? frame : onFrame(frame);
      if (error) socket.destroy(error);
    }
  });
}

/** Frames written in one tick leave in one system call. */
export function writeFrame(socket: Socket, frame: Uint8Array): void {
  if (socket.writableCorked === 0) {
    socket.cork();
    process.nextTick(() => socket.uncork());
  }
  socket.write(frame);
}
