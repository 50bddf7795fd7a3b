/** The client as its users see it. */
import type { ProofKind } from "../formats/proof-kind.js";
import type { RoleName } from "../formats/cluster/configuration.js";
import type { AnyReceipt, Receipt } from "../formats/receipt.js";
import type { Proved, SubmitResult } from "./results.js";
import type { ClusterStatus } from "./status.js";

/** How long one call may wait. Giving up does not recall a command that was sent. */
export interface CallOptions {
  /** Rejects the call with the code "aborted" when it fires. */
  readonly signal?: AbortSignal | undefined;
  /** Counted from the call, and by default the client's. `Infinity` waits for ever. */
  readonly timeoutMs?: number | undefined;
}

/** Which cluster to call, and with which key. */
export interface ConnectOptions {
  /** The cluster file's path, or its parsed JSON. */
  readonly cluster: string | object;
  /** The client key file's path, or its parsed JSON. */
  readonly key: string | object;
  /** The id of the replica to use whenever it can serve. By default the client finds the nearest. */
  readonly replica?: number | undefined;
  /** For connecting, and for each call that gives none: 30 seconds by default. */
  readonly timeoutMs?: number | undefined;
  /** How much memory unanswered calls may hold before more are refused: 256 MiB by default. */
  readonly queueBytesMax?: number | undefined;
  /** How answers are proved. `ProofOptions` has the other choice. */
  readonly proof?: "threshold" | undefined;
  /** @internal Refuses a cluster that runs another application. */
  readonly appName?: string | undefined;
}

/** The options of `connect`, with a choice of proof. */
export interface ProofOptions<Kind extends ProofKind = ProofKind> extends Omit<
  ConnectOptions,
  "proof"
> {
  /** "listed" is quicker. A cluster that cannot list gives threshold proofs all the same. */
  readonly proof: Kind;
}

/** A client key that the cluster knows. */
export interface AccessEntry {
  /** An Ed25519 public key, in hexadecimal. */
  readonly key: string;
  /** A label for people: 1 to 64 characters, none a control character. */
  readonly name: string;
  /** What the key may do, or that it is shut out. */
  readonly role: RoleName | "revoked";
}

/** Who may use the cluster. Only an admin may call these. */
export interface Access<R extends AnyReceipt = Receipt> {
  /** Admits a key, or changes its name and role. */
  add(entry: AccessEntry & { readonly role: RoleName }, options?: CallOptions): Promise<Proved<R>>;
  /** Shuts a key out for good. */
  revoke(key: string, options?: CallOptions): Promise<Proved<R>>;
  /** Every key that the cluster knows, revoked ones included. */
  list(options?: CallOptions): Promise<AccessEntry[]>;
  /** Has every replica begin a snapshot of the present state, as `destiny backup` does. */
  snapshot(options?: CallOptions): Promise<Proved<R>>;
}

/** A connection to a cluster. Share one across a program: its calls may overlap. */
export interface Client<R extends AnyReceipt = Receipt> {
  /** This client's public key, in hexadecimal, as applications see it. */
  readonly publicKey: string;
  /** Manages client keys and snapshots. It needs an admin's key. */
  readonly access: Access<R>;
  /**
   * Runs a command of the application, exactly once and after all earlier calls of this client.
   * Resolves once the result is proved; rejects with a `DestinyError`. A string is taken as UTF-8.
   */
  submit(command: Uint8Array | string, options?: CallOptions): Promise<SubmitResult<R>>;
  /** What each replica says of itself, unproved. One that takes over 3 seconds counts as down. */
  status(options?: Pick<CallOptions, "timeoutMs">): Promise<ClusterStatus>;
  /** Rejects the calls that are still unanswered, and releases every socket and timer. */
  close(): Promise<void>;
}
