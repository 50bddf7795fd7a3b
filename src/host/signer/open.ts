import { usesSigner } from "../../formats/protocols.js";
import type { ReplicaSettings } from "../directories/replica-dir.js";
import { openComponent } from "./component.js";
import type { OpenSigner, SignerEvents } from "./handle.js";
import { openLocalSigner } from "./local.js";
import { openRemoteSigner } from "./remote.js";
import { openOnThread } from "./thread.js";

/** The signer that replica.json asks for, or undefined under a protocol that trusts nothing. */
export async function openSigner(
  replica: ReplicaSettings,
  events: SignerEvents,
): Promise<OpenSigner | undefined> {
  if (!usesSigner(replica.cluster.protocol)) return undefined;
  const { signerSocket } = replica;
  if (signerSocket !== undefined) return openRemoteSigner(replica, signerSocket, events);
  return openLocalSigner(replica, events, replica.threads ? openOnThread : openComponent);
}
