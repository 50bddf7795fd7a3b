/** ThreshSign in this process, on a replica's signer/ directory. */
import { fileError } from "../../files/json.js";
import type { Signer } from "../../trusted/contract.js";
import type { ReplicaSettings } from "../directories/replica-dir.js";
import { loadSignerSecrets, signerKeyFile } from "../directories/signer-dir.js";
import { openComponent } from "./component.js";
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
  events: SignerEvents,
  open = openComponent,
): Promise<OpenSigner> {
  const secrets = loadSignerSecrets(replica);
  if (secrets === undefined) {
    events.onWarning(LOCKED_WARNING, `${signerKeyFile(replica.signerDir)} is missing`);
    return { signer: LOST_SIGNER, state: () => "locked", close: () => Promise.resolve() };
  }
  const component = {
    dir: replica.signerDir,
    issuer: replica.id,
    domain: replica.cluster.domain,
    instances: instancesOf(replica),
    pipelineDepth: replica.cluster.rules.pipelineDepth,
    secrets,
  };
  return open(component, events).catch((error: NodeJS.ErrnoException) => {
    throw error.path === undefined ? error : fileError("open", error.path, error);
  });
}
