import type { Results, SessionRow, StoredReply } from "../../formats/generated/state.js";
import type { RuleContext } from "./context.js";
import type { ParsedRequest } from "./requests.js";
import type { Room } from "./room.js";
import type { Sessions } from "./sessions.js";
import type { WriteSet } from "./write-set.js";

/** Decides which of one block's requests must wait. A request that does is answered "retry". */
export interface Rationing {
  /** Whether a request must wait before its session is even looked at. */
  readonly shut: boolean;
  /** The results for a repeated request, unless it must wait. */
  recall(request: ParsedRequest, stored: StoredReply): Results | undefined;
  /** Whether the first command of a request may run. If it may, `end` follows. */
  begin(request: ParsedRequest, session: SessionRow): boolean;
  /** Whether the next one may. */
  mayGoOn(): boolean;
  /** The request's results have been stored. */
  end?(): void;
  /** The results that a key holds have grown by so many bytes, or shrunk. */
  onStored?(key: string, bytes: number): void;
  /** The block ends, and these keys are gone. */
  finish?(revoked: readonly Uint8Array[]): void;
}

export interface BlockParts {
  readonly context: RuleContext;
  readonly writeSet: WriteSet;
  readonly sessions: Sessions;
  readonly room: Room;
  readonly height: number;
}

/** Version 1: all wait once the block is full, and repeats help to fill it. */
export class RationingBySize implements Rationing {
  constructor(private readonly parts: BlockParts) {}

  get shut(): boolean {
    return this.parts.room.full;
  }

  recall(request: ParsedRequest, stored: StoredReply): Results {
    const { context, writeSet, sessions } = this.parts;
    writeSet.bytes += stored.size + stored.count * context.constants.resultOverheadBytes;
    return sessions.recall(request.session, stored);
  }

  begin(): boolean {
    return true;
  }

  mayGoOn(): boolean {
    return !this.parts.room.full;
  }
}
