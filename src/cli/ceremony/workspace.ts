/** `.ceremony/` in a member's directory: what it keeps between steps, and destroys at the end. */
import * as fs from "node:fs";
import { join } from "node:path";
import { tryLock } from "fs-native-extensions";
import * as z from "zod/mini";
import { syncDirectory } from "../../files/directory-sync.js";
import { createJsonFile, fileError, readJsonFile } from "../../files/json.js";
import { equalBytes } from "../../formats/bytes.js";
import { perGroupKey } from "../../formats/cluster/cluster.js";
import { ConfigError, hexField, parseFormat } from "../../formats/cluster/fields.js";
import { makeMember, type MemberSecrets } from "./joint-feldman.js";
import {
  type Dealing,
  dealingToJson,
  type MemberFile,
  memberToJson,
  parseDealing,
  parseMember,
} from "./messages.js";

const FORMAT = { format: "destiny-ceremony-key", version: 1 };
const schema = z.strictObject({
  identity: hexField(32),
  signer: z.optional(hexField(32)),
  sealing: hexField(32),
  admin: hexField(32),
  polynomials: perGroupKey(z.array(hexField(32))),
  member: z.unknown(),
});

/** In the order of their installation: nothing starts without the last. */
const REPLICA_FILES = [
  "data",
  "signer",
  "client.key",
  "cluster.json",
  "replica.key",
  "replica.json",
];

export class Workspace {
  readonly #dir: string;
  readonly #root: string;
  readonly #keyFile: string;
  readonly #dealingFile: string;
  readonly #staging: string;

  constructor(dir: string) {
    this.#dir = dir;
    this.#root = join(dir, ".ceremony");
    this.#keyFile = join(this.#root, "ceremony.key");
    this.#dealingFile = join(this.#root, "dealing.json");
    this.#staging = join(this.#root, "staging");
  }

  get hasSecrets(): boolean {
    try {
      return fs.statSync(this.#keyFile, { throwIfNoEntry: false }) !== undefined;
    } catch (error) {
      throw fileError("read", this.#keyFile, error);
    }
  }

  /** Refuses a directory that holds any of the files that it would get. */
  checkVacant(): void {
    const names = fs.existsSync(this.#dir) ? fs.readdirSync(this.#dir) : [];
    const found = names.find((name) => REPLICA_FILES.includes(name));
    if (found === undefined) return;
    throw new ConfigError(
      `${join(this.#dir, found)} already exists, and a ceremony never overwrites. ` +
        `Choose another directory.`,
    );
  }

  create(member: MemberFile, secrets: MemberSecrets): void {
    try {
      fs.mkdirSync(this.#dir, { recursive: true });
      fs.mkdirSync(this.#root, { recursive: true, mode: 0o700 });
      syncDirectory(this.#dir);
    } catch (error) {
      throw fileError("create", this.#root, error);
    }
    const json = { ...FORMAT, ...secrets, member: memberToJson(member) };
    createJsonFile(this.#keyFile, json, { secret: true });
  }

  load(): { member: MemberFile; secrets: MemberSecrets } {
    const file = this.#keyFile;
    if (!this.hasSecrets) {
      throw new ConfigError(
        fs.existsSync(join(this.#dir, "replica.json"))
          ? `${this.#dir} is already a replica's directory: its ceremony is over.`
          : `${this.#dir} has not joined a ceremony. Run "destiny ceremony join" first.`,
      );
    }
    const json = readJsonFile(file);
    const { member: fields, ...secrets } = parseFormat(FORMAT, schema, json, file, {
      secret: true,
    });
    const member = parseMember(fields, file);
    // Ed25519 is deterministic, so this checks every secret against what was published.
    if (equalBytes(makeMember(member, secrets).signature, member.signature)) {
      return { member, secrets };
    }
    throw new ConfigError(`${file} is damaged. Hold a new ceremony in empty directories.`);
  }

  dealing(): Dealing | undefined {
    const file = this.#dealingFile;
    return fs.existsSync(file) ? parseDealing(readJsonFile(file), file) : undefined;
  }

  /** Fails if there is one already. */
  keepDealing(dealing: Dealing): void {
    createJsonFile(this.#dealingFile, dealingToJson(dealing));
  }

  /**
   * Has `fill` write the replica's files aside, destroys the secrets, and only then moves the files
   * into place. So a signer can run only once nothing is left from which to make it again, and a
   * run that was cut off at any point can be repeated. Without the secrets, `fill` is not called.
   */
  install(fill: (staging: string) => void): void {
    if (!fs.existsSync(this.#root)) return;
    const lock = fs.openSync(join(this.#root, "lock"), "a", 0o600);
    try {
      if (!tryLock(lock)) throw new ConfigError(`Another command is finishing ${this.#dir}.`);
      if (this.hasSecrets) {
        this.checkVacant();
        this.#stage(fill);
        syncDirectory(this.#root);
        fs.unlinkSync(this.#keyFile);
      }
      syncDirectory(this.#root);
      for (const name of REPLICA_FILES) {
        const from = join(this.#staging, name);
        if (fs.existsSync(from)) fs.renameSync(from, join(this.#dir, name));
      }
      syncDirectory(this.#dir);
      fs.rmSync(this.#root, { recursive: true });
    } finally {
      fs.closeSync(lock);
    }
  }

  #stage(fill: (staging: string) => void): void {
    const clear = (): void => fs.rmSync(this.#staging, { recursive: true, force: true });
    clear();
    fs.mkdirSync(this.#staging);
    try {
      fill(this.#staging);
    } catch (error) {
      clear();
      throw error;
    }
  }
}
