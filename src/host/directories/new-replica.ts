import { join } from "node:path";
import type { SignerSecrets } from "../../formats/keys.js";
import { createDataDirectory } from "../storage/data-directory.js";
import { createReplicaFiles, type NewReplica } from "./replica-dir.js";
import { createSignerDir } from "./signer-dir.js";

/** Writes all that a replica needs into `dir`, apart from the cluster file. */
export function fillReplicaDir(
  dir: string,
  replica: NewReplica,
  signer: SignerSecrets | undefined,
): void {
  createDataDirectory(join(dir, "data"));
  if (signer) createSignerDir(join(dir, "signer"), { ...replica, secrets: signer });
  createReplicaFiles(dir, replica);
}
