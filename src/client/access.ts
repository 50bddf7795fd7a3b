/** The engine's own commands, which say who may use the cluster. */
import { NO_BYTES, toHex } from "../formats/bytes.js";
import { nameField } from "../formats/cluster/fields.js";
import { decode, encode } from "../formats/codec.js";
import { AccessCommand, AccessPage, type Grant, Role } from "../formats/generated/client.js";
import type { AnyReceipt } from "../formats/receipt.js";
import type { Access, AccessEntry, CallOptions } from "./api.js";
import { CALL_OPTIONS, checkOptions } from "./arguments.js";
import { NotRunError } from "./errors.js";
import { type Proved, type SubmitResult, withReceipt } from "./results.js";

/** By the number of the role on the wire. */
const ROLE_NAMES = ["revoked", "reader", "writer", "admin"] as const;

export function entryOf({ key, name, role }: Grant): AccessEntry {
  return { key: toHex(key), name, role: ROLE_NAMES[role] };
}

function parseKey(key: string): Uint8Array {
  if (typeof key === "string" && /^[\da-f]{64}$/i.test(key)) return Buffer.from(key, "hex");
  throw new NotRunError("invalid", 'Give the 64 hexadecimal digits of the key file\'s "publicKey"');
}

export function accessOver(
  submit: (command: Uint8Array, options?: CallOptions) => Promise<SubmitResult<AnyReceipt>>,
): Access<AnyReceipt> {
  async function run(
    body: AccessCommand["body"],
    options?: CallOptions,
  ): Promise<Proved<AnyReceipt>> {
    const done = await submit(encode(AccessCommand, { body }), options);
    return withReceipt({}, () => done.receipt);
  }

  function grant(value: Grant, options?: CallOptions): Promise<Proved<AnyReceipt>> {
    return run({ $case: "grant", value }, options);
  }

  return {
    async add(entry, options) {
      const { key, name, role } = entry;
      checkOptions("access.add", entry, ["key", "name", "role"]);
      checkOptions("access.add", options, CALL_OPTIONS);
      const number = ROLE_NAMES.indexOf(role);
      if (number <= Role.ROLE_REVOKED) {
        throw new NotRunError("invalid", 'The role must be "reader", "writer" or "admin"');
      }
      if (!nameField.safeParse(name).success) {
        throw new NotRunError("invalid", "A name has 1 to 64 characters, none a control character");
      }
      return grant({ key: parseKey(key), name, role: number as Role }, options);
    },

    async revoke(key, options) {
      checkOptions("access.revoke", options, CALL_OPTIONS);
      return grant({ key: parseKey(key), name: "", role: Role.ROLE_REVOKED }, options);
    },

    async list(options) {
      checkOptions("access.list", options, CALL_OPTIONS);
      const entries: AccessEntry[] = [];
      let start: Uint8Array = NO_BYTES;
      do {
        const query = encode(AccessCommand, { body: { $case: "list", value: { start } } });
        const page = decode(AccessPage, (await submit(query, options)).result);
        if (!page) throw new Error("The list of keys cannot be read. Upgrade destiny-bft");
        entries.push(...page.grants.map(entryOf));
        start = page.next;
      } while (start.length > 0);
      return entries;
    },

    snapshot(options) {
      checkOptions("access.snapshot", options, CALL_OPTIONS);
      return run({ $case: "snapshot", value: true }, options);
    },
  };
}
