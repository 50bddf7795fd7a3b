/** Requests that another thread has parsed, hashed and checked, in a form that is cheap to hand back. */
import { asBuffer, HASH_BYTES } from "../../formats/bytes.js";
import type { Signed, Target } from "../../formats/generated/client.js";
import { type ParsedRequest, parseRequest, type RequestContext, signatureOf } from "./requests.js";
import { ownerOf, SESSION_ROW_BYTES, sessionParts } from "./rows.js";

export interface RequestTable {
  /** For each request its verdict. Then, unless it is malformed, its fields and its commands' places. */
  readonly numbers: Float64Array;
  /** For each well-formed one its digest and the key of its session's row. */
  readonly names: Uint8Array;
}

/** The last means good, and from the key of the well-formed request before it. */
const [MALFORMED, BADLY_SIGNED, GOOD, GOOD_AS_LAST] = [0, 1, 2, 3];
const NAME_BYTES = HASH_BYTES + SESSION_ROW_BYTES;

export function tabulate(context: RequestContext, requests: readonly Signed[]): RequestTable {
  const numbers: number[] = [];
  const names = Buffer.alloc(NAME_BYTES * requests.length);
  let [nameAt, lastKey] = [0, ""];
  for (const signed of requests) {
    const parsed = parseRequest(context, signed);
    if (typeof parsed === "string") {
      numbers.push(MALFORMED);
      continue;
    }
    const { key, message, signature } = signatureOf(context, parsed);
    const good = parsed.key === lastKey ? GOOD_AS_LAST : GOOD;
    numbers.push(context.crypto.verifyClient(key, message, signature) ? good : BADLY_SIGNED);
    lastKey = parsed.key;
    const { openedAt, coordinator, first, acknowledged, target, commands } = parsed.request;
    numbers.push(openedAt, coordinator, first, acknowledged, target, commands.length);
    for (const { byteOffset, length } of commands)
      numbers.push(byteOffset - signed.body.byteOffset, length);
    names.set(parsed.digest, nameAt);
    names.write(parsed.session, nameAt + HASH_BYTES, "latin1");
    nameAt += NAME_BYTES;
  }
  return { numbers: Float64Array.from(numbers), names };
}

/** Gives each request as `parseRequest` would, or undefined. Adds the badly signed ones to `bad`. */
export function readTable(
  table: RequestTable,
  requests: readonly Signed[],
  bad: Set<ParsedRequest>,
): (ParsedRequest | undefined)[] {
  const { numbers } = table;
  const names = asBuffer(table.names);
  let [at, nameAt] = [0, 0];
  const next = (): number => numbers[at++] as number;
  // Small whole numbers must not become boxed ones, which slow down all that uses them.
  const count = (value = next()): number => (value < 2 ** 30 ? value | 0 : value);
  // Requests come in runs from one key, and a string that is used again keeps its hash.
  let owner = "";
  return requests.map((signed) => {
    const verdict = next();
    if (verdict === MALFORMED) return undefined;
    const { key, nonce } = sessionParts(names, nameAt + HASH_BYTES);
    const request = {
      key,
      nonce,
      openedAt: count(),
      coordinator: count(),
      first: count(),
      acknowledged: count(),
      target: count() as Target,
      commands: new Array<Uint8Array>(count()),
    };
    const { buffer, byteOffset } = signed.body;
    for (let i = 0; i < request.commands.length; i++)
      request.commands[i] = new Uint8Array(buffer, byteOffset + count(), count());
    const digest = new Uint8Array(names.buffer, names.byteOffset + nameAt, HASH_BYTES);
    const id = names.toString("latin1", nameAt, nameAt + HASH_BYTES);
    const session = names.toString("latin1", nameAt + HASH_BYTES, (nameAt += NAME_BYTES));
    if (verdict !== GOOD_AS_LAST) owner = ownerOf(session);
    const parsed = { signed, request, digest, id, key: owner, session };
    if (verdict === BADLY_SIGNED) bad.add(parsed);
    return parsed;
  });
}
