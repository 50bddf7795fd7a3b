/** What an observer, be it a client or a replica, knows of each replica. */
import type { Health } from "../formats/generated/health.js";

/** A replica's own word. Any of it may be a lie. */
export interface Word {
  readonly voting: boolean;
  readonly height: number;
  /** Peers that it has not heard from lately. */
  readonly unheard: readonly number[];
  /** A replica of release 0.1 sends none. */
  readonly health?: Health | undefined;
  readonly digest?: string;
  readonly app?: { readonly name: string; readonly version: number; readonly pack?: string };
}

/** Why the observer has no word from a replica. */
export interface Silence {
  readonly why:
    | "down"
    | "hung"
    | "busy"
    | "key-refused"
    | "application-differs"
    | "cluster-file-differs"
    | "release-differs";
  /** The difference that a handshake showed. */
  readonly detail?: string;
}

export type Account = Word | Silence;

const REFUSALS: Record<string, Silence["why"]> = {
  busy: "busy",
  unauthorized: "key-refused",
  application: "application-differs",
  cluster: "cluster-file-differs",
  protocol: "cluster-file-differs",
  "wrong-key": "cluster-file-differs",
  format: "release-differs",
};

/** What a connection's failure says of the replica at its other end. */
export function silenceOf({ code, message }: { code: string; message: string }): Silence {
  const why = REFUSALS[code];
  // The difference stands between the address and the advice.
  return why
    ? { why, detail: /^(?:replica \d+ at \S+: )?([^;]*)/.exec(message)?.[1] }
    : { why: "down" };
}

export function isWord(account: Account | undefined): account is Word {
  return account !== undefined && !("why" in account);
}
