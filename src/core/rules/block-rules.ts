import type { ClientSignature } from "../../crypto/contract.js";
import type { RoleName } from "../../formats/cluster/configuration.js";
import type { Point } from "../../formats/entry-hash.js";
import type { Signed } from "../../formats/generated/client.js";
import { SessionRow } from "../../formats/generated/state.js";
import { UnreadableRow } from "../events.js";
import { KeyTable } from "./access.js";
import { Block } from "./block.js";
import { ChunkCutter } from "./chunks.js";
import { CONSTANTS, type Constants } from "./constants.js";
import type { Agreed, RuleContext } from "./context.js";
import { type BlockPlan, inRunningOrder, parseBatch, parseOrder, splitBatch } from "./entries.js";
import { type Head, readHead } from "./head.js";
import { type SnapshotContents, writeManifest, type WrittenManifest } from "./manifest.js";
import type { Pooling } from "./pooling.js";
import {
  type GoodAssign,
  type ParsedRequest,
  parseRequest,
  signatureOf,
  verifyAssign,
} from "./requests.js";
import { readRow, type RowReader } from "./rows.js";
import { SessionCache } from "./session-cache.js";

/**
 * What a log means: which bytes are well-formed, what each block computes, and what a snapshot of it
 * holds. The rest of the core asks here, so the version is chosen once, in this constructor.
 */
export class BlockRules {
  readonly constants: Constants;
  private readonly context: RuleContext;
  private readonly keys: KeyTable;
  private readonly sessions = new SessionCache();

  constructor(
    { version, replicas, protocol, domain, rules, clients, app }: Agreed,
    { crypto, observe }: Pick<RuleContext, "crypto" | "observe">,
  ) {
    const constants = (this.constants = CONSTANTS[version]);
    const agreed = { version, replicas, protocol, domain, rules, clients, app };
    this.context = { ...agreed, constants, crypto, observe };
    this.keys = new KeyTable(clients);
  }

  /** Gives the request, or what is wrong with it. */
  parseRequest(signed: Signed): ParsedRequest | string {
    return parseRequest(this.context, signed);
  }

  /** A request runs only if this holds. The caller checks it, perhaps on another thread. */
  signatureOf(request: ParsedRequest): ClientSignature {
    return signatureOf(this.context, request);
  }

  verifyAssign(signed: Signed): GoodAssign | undefined {
    return verifyAssign(this.context, signed);
  }

  /** The well-formed requests of a committed payload. */
  parseBatch(payload: Uint8Array): ParsedRequest[] {
    return parseBatch(this.context, payload);
  }

  /** `parseBatch` in steps, for a caller that parses the requests elsewhere: first this. */
  splitBatch(payload: Uint8Array): Signed[] {
    return splitBatch(this.context, payload);
  }

  /** Then this, on those that are well-formed. */
  inRunningOrder(batch: ParsedRequest[]): ParsedRequest[] {
    return inRunningOrder(this.context, batch);
  }

  /** `ordered` gives the last slot of an instance that earlier ordering entries name. */
  parseOrder(payload: Uint8Array, ordered: (instance: number) => number): BlockPlan {
    return parseOrder(this.context, payload, ordered);
  }

  readHead(state: RowReader): Head {
    return readHead(this.context, state);
  }

  /** Undefined for an unknown or revoked key. */
  roleOf(state: RowReader, key: Uint8Array): RoleName | undefined {
    return this.keys.roleOf(state, key);
  }

  /**
   * For steering requests: it may be ahead by the block that runs, and finds nothing in a segment that
   * is being fetched again. `name` is the `session` of a request or an Assign.
   */
  readSession(state: RowReader, name: string): Readonly<SessionRow> | undefined {
    try {
      return this.sessions.peek(name) ?? readRow(state, SessionRow, name);
    } catch (error) {
      if (error instanceof UnreadableRow) return undefined;
      throw error;
    }
  }

  /** The state has been replaced. */
  forgetSessions(): void {
    this.sessions.clear();
  }

  /** Begins the block after `head`, which must be that of `state`, with its Assigns. */
  openBlock(state: RowReader, head: Head, assigns: readonly Signed[], pooling?: Pooling): Block {
    return new Block(this.context, this.keys, this.sessions, state, head, assigns, pooling);
  }

  /** Cuts the rows of a snapshot into chunks. */
  chunkCutter(emit: (chunk: Uint8Array) => void): ChunkCutter {
    return new ChunkCutter(this.constants, emit);
  }

  writeManifest(
    height: number,
    contents: SnapshotContents,
    cursors: readonly Point[],
  ): WrittenManifest {
    return writeManifest(this.context, height, contents, cursors);
  }
}
