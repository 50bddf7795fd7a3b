// Reads the engine's rows among a block's writes, for the checks of scenarios.
import { concat, fieldsOf, packFields } from "../bytes.js";

function sessionKey({ client, nonce, openedAt }) {
  return concat("\0s", client.key, nonce, packFields("", [openedAt])).toString("latin1");
}

/** The session's row as the block wrote it, if it did. */
export function sessionRow({ writes }, session) {
  const row = writes.get(sessionKey(session));
  if (!row) return undefined;
  const field = fieldsOf(row);
  const replyBytes = field(4).map((reply) => fieldsOf(reply)(3)[0]);
  return { coordinator: field(2)[0] ?? 0, assignNumber: field(3)[0] ?? 0, replyBytes };
}

export function isEvicted({ writes }, session) {
  return writes.has(sessionKey(session)) && !writes.get(sessionKey(session));
}

/** How many rows with this prefix the block deleted. */
export function deletions({ writes }, prefix) {
  return [...writes].filter(([key, value]) => key.startsWith(prefix) && !value).length;
}

/** The weight of the log up to and with this block. */
export const logBytes = ({ writes }) => fieldsOf(writes.get("\0p"))(4)[0];

export const hasCheckpointRow = ({ writes }) => writes.has("\0x");
