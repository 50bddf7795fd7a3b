/** ThreshSign in this process, on a replica's signer/ directory. */
import { createSignerKeys } from "../../crypto/create-crypto.js";
import { ed25519Key } from "../../crypto/ed25519.js";
import { fileError } from "../../files/json.js";
import { Syncer } from "../../files/syncer.js";
import type { Signer } from "../../trusted/contract.js";
import { CounterFile } from "../../trusted/counter-file.js";
import { ThreshSign } from "../../trusted/thresh-sign.js";
import type { ReplicaSettings } from "../directories/replica-dir.js";
import { loadSignerSecrets, signerKeyFile } from "../directories/signer-dir.js";
import { LOCKED_WARNING, type OpenSigner, type SignerEvents } from "./handle.js";

const LOST_SIGNER: Signer = {
  share: (_claim, _withShare, done) => process.nextTick(done, "locked"),
  continue: (_claim, done) => process.nextTick(done, "locked"),
  observe: (_claim, _output, done) => process.nextTick(done, true),
};

/** One dissemination instance per replica, and the ordering instance. */
export function instancesOf({ cluster }: ReplicaSettings): number {
  return cluster.replicas.length + 1;
}

export async function openLocalSigner(
  replica: ReplicaSettings,
  { onFailure, onWarning }: SignerEvents,
): Promise<OpenSigner> {
  const secrets = loadSignerSecrets(replica);
  if (secrets === undefined) {
    onWarning(LOCKED_WARNING, `${signerKeyFile(replica.signerDir)} is missing`);
    return { signer: LOST_SIGNER, state: () => "locked", close: () => Promise.resolve() };
  }
  const owner = ed25519Key(secrets.seed).publicKey;
  const { sync } = new Syncer();
  const store = await CounterFile.open({ dir: replica.signerDir, owner, onFailure, sync }).catch(
    (error: NodeJS.ErrnoException) => {
      throw error.path === undefined ? error : fileError("open", error.path, error);
    },
  );
  const signer = new ThreshSign({
    issuer: replica.id,
    domain: replica.cluster.domain,
    instances: instancesOf(replica),
    keys: createSignerKeys(secrets),
    store,
    defer: (run) => process.nextTick(run),
  });
  if (signer.locked) onWarning(LOCKED_WARNING, store.loss ?? "its counters were found rolled back");
  return { signer, state: () => (signer.locked ? "locked" : "ready"), close: () => store.close() };
}
