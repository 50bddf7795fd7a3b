/** A client's key file. It names no cluster, so one key may be admitted to several. */
import { getRandomValues } from "node:crypto";
import * as z from "zod/mini";
import { clientSigner } from "../crypto/client-signer.js";
import type { Ed25519Key } from "../crypto/ed25519.js";
import { equalBytes, isBytes } from "../formats/bytes.js";
import { ConfigError, hexField, parseFormat } from "../formats/cluster/fields.js";
import { createJsonFile, readJsonFile } from "./json.js";

export interface ClientKey extends Ed25519Key {
  /** The Ed25519 secret. */
  readonly seed: Uint8Array;
}

const FORMAT = { format: "destiny-client-key", version: 1 };
const schema = z.strictObject({ publicKey: hexField(32), secretKey: hexField(32) });

export function makeClientKey(seed: Uint8Array = getRandomValues(new Uint8Array(32))): ClientKey {
  // Not enumerable, so that logging a key does not show its secret.
  return Object.defineProperty(clientSigner(seed), "seed", { value: seed }) as ClientKey;
}

/** Writes a new file that only its owner can read. */
export function createClientKey(path: string, key = makeClientKey()): ClientKey {
  const json = { ...FORMAT, publicKey: key.publicKey, secretKey: key.seed };
  createJsonFile(path, json, { secret: true });
  return key;
}

/** Takes a path, the file's parsed JSON, or a `ClientKey`. */
export function loadClientKey(source: string | object): ClientKey {
  const { seed } = (source ?? {}) as Partial<ClientKey>;
  if (isBytes(seed)) return makeClientKey(seed);
  const [json, name] =
    typeof source === "string" ? [readJsonFile(source), source] : [source, "key"];
  const { publicKey, secretKey } = parseFormat(FORMAT, schema, json, name, { secret: true });
  const key = makeClientKey(secretKey);
  if (equalBytes(key.publicKey, publicKey)) return key;
  throw new ConfigError(`${name}: publicKey does not belong to secretKey. Restore the file.`);
}
