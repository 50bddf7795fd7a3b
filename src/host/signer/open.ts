import { usesSigner } from "../../formats/protocols.js";
import type { ReplicaSettings } from "../directories/replica-dir.js";
import type { OpenSigner, SignerEvents } from "./handle.js";
import { openLocalSigner } from "./local.js";
import { openRemoteSigner } from "./remote.js";

/** The signer that replica.json asks for, or undefined under a protocol that trusts nothing. */
export async function openSigner(
  replica: ReplicaSettings,
  events: SignerEvents,
): Promise<OpenSigner | undefined> {
  if (!usesSigner(replica.cluster.protocol)) return undefined;
  const { signerSocket } = replica;
  if (signerSocket === undefined) return openLocalSigner(replica, events);
  return openRemoteSigner(replica, signerSocket, events);
}
