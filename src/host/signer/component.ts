/** ThreshSign on its counter file, on whichever thread calls this. */
import { createSignerKeys } from "../../crypto/create-crypto.js";
import { ed25519Key } from "../../crypto/ed25519.js";
import { Syncer } from "../../files/syncer.js";
import type { SignerSecrets } from "../../formats/keys.js";
import type { Domain } from "../../formats/signed-bytes.js";
import { CounterFile } from "../../trusted/counter-file.js";
import { ThreshSign } from "../../trusted/thresh-sign.js";
import { LOCKED_WARNING, type OpenSigner, type SignerEvents } from "./handle.js";

/** Plain data, so that a thread can be given it. */
export interface Component {
  readonly dir: string;
  readonly issuer: number;
  readonly domain: Domain;
  readonly instances: number;
  readonly pipelineDepth: number;
  readonly secrets: SignerSecrets;
}

export async function openComponent(
  { dir, issuer, domain, instances, pipelineDepth, secrets }: Component,
  { onFailure, onWarning }: SignerEvents,
): Promise<OpenSigner> {
  const owner = ed25519Key(secrets.seed).publicKey;
  const { sync } = new Syncer();
  const store = await CounterFile.open({ dir, owner, onFailure, sync });
  const signer = new ThreshSign({
    issuer,
    domain,
    instances,
    pipelineDepth,
    keys: createSignerKeys(secrets),
    store,
    defer: (run) => process.nextTick(run),
  });
  if (signer.locked) onWarning(LOCKED_WARNING, store.loss ?? "its counters were found rolled back");
  return { signer, state: () => (signer.locked ? "locked" : "ready"), close: () => store.close() };
}
