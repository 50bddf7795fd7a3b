/** The table of client keys, which is replicated state, and the commands that change it. */
import { isCanonicalAccess } from "../../formats/access-command.js";
import { defined } from "../../formats/assert.js";
import { equalBytes, fromKey, NO_BYTES } from "../../formats/bytes.js";
import type { FoundingClient, RoleName } from "../../formats/cluster/configuration.js";
import { decode, encode } from "../../formats/codec.js";
import { AccessCommand, AccessPage, type Grant, Role } from "../../formats/generated/client.js";
import { KeyRow } from "../../formats/generated/state.js";
import { CommandFailure, type CommandRunner } from "./command-runner.js";
import type { Constants } from "./constants.js";
import { KEY_PREFIX, keyRow, prefixEnd, readRow, type RowReader } from "./rows.js";
import type { WriteSet } from "./write-set.js";

const ROLES = {
  reader: Role.ROLE_READER,
  writer: Role.ROLE_WRITER,
  admin: Role.ROLE_ADMIN,
} as const;
const ROLE_NAMES = new Map(
  Object.entries(ROLES).map(([name, role]) => [role as Role, name as RoleName]),
);

export class KeyTable {
  constructor(private readonly founders: readonly FoundingClient[]) {}

  /** The cluster file's keys count even before the first block has written their rows. */
  read(reader: RowReader, key: Uint8Array): KeyRow | undefined {
    const row = readRow(reader, KeyRow, keyRow(key));
    if (row) return row;
    const founder = this.founders.find((client) => equalBytes(client.key, key));
    return founder && { name: founder.name, role: ROLES[founder.role], openedAtMin: 0, opened: 0 };
  }

  write(writeSet: WriteSet, key: Uint8Array, row: KeyRow): void {
    writeSet.set(keyRow(key), encode(KeyRow, row));
  }

  /** Undefined for an unknown or revoked key. */
  roleOf(reader: RowReader, key: Uint8Array): RoleName | undefined {
    const row = this.read(reader, key);
    return row && ROLE_NAMES.get(row.role);
  }

  writeFounders(writeSet: WriteSet): void {
    for (const { key } of this.founders)
      this.write(writeSet, key, defined(this.read(writeSet, key), "a founder"));
  }
}

/** Runs one block's access commands, and remembers what the rest of the replica must hear of. */
export class AccessCommands {
  readonly revoked: Uint8Array[] = [];
  snapshotWanted = false;

  constructor(
    private readonly constants: Constants,
    private readonly keys: KeyTable,
    private readonly writeSet: WriteSet,
    private readonly runner: CommandRunner,
  ) {}

  execute(command: Uint8Array, sender: Uint8Array, role: RoleName): Uint8Array {
    if (role !== "admin") throw new CommandFailure("forbidden", "this needs an admin's key");
    const { accessReadsMax, strictEncoding } = this.constants;
    const body = decode(AccessCommand, command, accessReadsMax)?.body;
    if (body && strictEncoding && !isCanonicalAccess(body, command)) {
      throw new CommandFailure("invalid", "an access command must be in its canonical encoding");
    }
    switch (body?.$case) {
      case "grant":
        this.grant(body.value, sender);
        return NO_BYTES;
      case "list":
        return this.list(body.value.start);
      case "snapshot":
        this.snapshotWanted = true;
        return NO_BYTES;
      case undefined:
        throw new CommandFailure("invalid", "not an access command");
    }
  }

  private grant({ key, name, role }: Grant, sender: Uint8Array): void {
    const { keyBytes, nameLengthMax } = this.constants;
    const revoking = role === Role.ROLE_REVOKED;
    if (key.length !== keyBytes || !(revoking || ROLE_NAMES.has(role))) {
      throw new CommandFailure("invalid", "a grant needs a 32-byte public key and a role");
    }
    if (name.length > nameLengthMax) {
      throw new CommandFailure("limit", `a name may have at most ${nameLengthMax} characters`);
    }
    if (role !== Role.ROLE_ADMIN && equalBytes(key, sender)) {
      throw new CommandFailure(
        "forbidden",
        "an admin cannot demote or revoke its own key; ask another admin",
      );
    }
    const row = this.keys.read(this.writeSet, key);
    if (!row && revoking) throw new CommandFailure("invalid", "the cluster does not know this key");
    // Otherwise requests that were refused in the meantime could be replayed, and would run.
    if (row?.role === Role.ROLE_REVOKED && !revoking) {
      throw new CommandFailure("forbidden", "a revoked key stays revoked; make a new one");
    }
    this.keys.write(this.writeSet, key, {
      openedAtMin: 0,
      opened: 0,
      ...row,
      name: name || (row?.name ?? ""),
      role,
    });
    if (revoking) this.revoked.push(key);
  }

  private list(start: Uint8Array): Uint8Array {
    const { keyBytes, grantsPerPage } = this.constants;
    const { rows, next } = this.runner.scan(
      keyRow(start.subarray(0, keyBytes + 1)),
      prefixEnd(KEY_PREFIX),
      grantsPerPage,
    );
    const grants = rows.map(([key, value]) => {
      const { name, role } = defined(decode(KeyRow, value), "a readable key row");
      return { key: fromKey(key.slice(KEY_PREFIX.length)), name, role };
    });
    return encode(AccessPage, { grants, next: fromKey(next?.slice(KEY_PREFIX.length) ?? "") });
  }
}
