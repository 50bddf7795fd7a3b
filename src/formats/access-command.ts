/** The one encoding of an access command, for the block rules and for readers of receipts. */
import { isCanonical } from "./canonical.js";
import { AccessCommand } from "./generated/client.js";

/** `snapshot: false` takes a snapshot too, though it reads as if it did not. */
export function isCanonicalAccess(body: AccessCommand["body"], bytes: Uint8Array): boolean {
  return body?.value !== false && isCanonical(AccessCommand, { body }, bytes);
}
