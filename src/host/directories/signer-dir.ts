/** A replica's signer/ directory: ThreshSign's secrets and its counters. */
import { mkdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as z from "zod/mini";
import { blsPublicKey } from "../../crypto/bls.js";
import { ed25519Key } from "../../crypto/ed25519.js";
import { createJsonFile, fileError, readJsonFile } from "../../files/json.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { hexField, parseFormat } from "../../formats/cluster/fields.js";
import { summaryOf } from "../../formats/cluster/fingerprint.js";
import type { SignerSecrets } from "../../formats/keys.js";
import { COUNTER_FILE, zeroCounterFile } from "../../trusted/counter-file.js";
import { checkOwner, checkSecret, ownerFields, type ReplicaSettings } from "./replica-dir.js";

const FORMAT = { format: "destiny-signer-key", version: 1 };
const schema = z.strictObject({
  ...ownerFields,
  seed: hexField(32),
  share: z.optional(hexField(32)),
});

export function signerKeyFile(signerDir: string): string {
  return join(signerDir, "signer.key");
}

/** The one place where counters start from zero. `secrets` must never have signed. */
export function createSignerDir(
  signerDir: string,
  { id, cluster, secrets }: { id: number; cluster: Cluster; secrets: SignerSecrets },
): void {
  mkdirSync(signerDir, { mode: 0o700 });
  const counters = zeroCounterFile(ed25519Key(secrets.seed).publicKey);
  writeFileSync(join(signerDir, COUNTER_FILE), counters, { flag: "wx", mode: 0o600, flush: true });
  const key = { ...FORMAT, id, ...secrets, cluster: summaryOf(cluster) };
  createJsonFile(signerKeyFile(signerDir), key, { secret: true });
}

/** Undefined if the key file is gone. One that is wrong or unreadable throws `ConfigError`. */
export function loadSignerSecrets(replica: ReplicaSettings): SignerSecrets | undefined {
  const file = signerKeyFile(replica.signerDir);
  try {
    if (statSync(file, { throwIfNoEntry: false }) === undefined) return undefined;
  } catch (error) {
    throw fileError("read", file, error);
  }
  const key = parseFormat(FORMAT, schema, readJsonFile(file), file, { secret: true });
  checkOwner(file, key, replica);
  const { seed, share } = key;
  const member = replica.cluster.replicas[replica.id];
  checkSecret(file, "seed", ed25519Key(seed).publicKey, member?.signerKey);
  checkSecret(file, "share", share && blsPublicKey(share), member?.publicShares.trusted);
  return { seed, share };
}
