/** Why a connection was refused or ended. */
export type LinkErrorCode =
  /** No answer, a reset, or a name that does not resolve. */
  | "unreachable"
  | "closed"
  /** Nothing came for too long. */
  | "silent"
  /** The other end has too many connections. */
  | "busy"
  /** The other end does not read what it is sent. */
  | "backlog"
  | "malformed"
  | "oversized"
  /** A replica's key is not the one that a cluster file pins. */
  | "wrong-key"
  /** The client's key is unknown or revoked. */
  | "unauthorized"
  | "format"
  | "protocol"
  | "cluster"
  | "application";

const REFUSALS: ReadonlySet<LinkErrorCode> = new Set([
  "wrong-key",
  "unauthorized",
  "format",
  "protocol",
  "cluster",
  "application",
]);

/** Its message is safe to print: it holds no text of the other end's choosing. */
export class LinkError extends Error {
  override readonly name = "LinkError";

  constructor(
    readonly code: LinkErrorCode,
    message: string,
  ) {
    super(message);
  }

  /** The two ends disagree about keys or configuration, so an early retry will not help. */
  get refused(): boolean {
    return REFUSALS.has(this.code);
  }
}

/** Names a socket's failure by its code alone. */
export function socketFailure(error: NodeJS.ErrnoException): LinkError {
  return new LinkError("unreachable", `the connection failed (${error.code ?? error.name})`);
}
