/** Reads what clients sign. Admission and execution use the same checks, so they cannot disagree. */
import type { ClientSignature } from "../../crypto/contract.js";
import { copyBytes, toKey } from "../../formats/bytes.js";
import { decode } from "../../formats/codec.js";
import { Assign, Request, type Signed, Target } from "../../formats/generated/client.js";
import { clientBytes } from "../../formats/statements.js";
import type { RuleContext } from "./context.js";
import { ownerOf, sessionRow } from "./rows.js";

/** A well-formed request. Its signature is checked separately. */
export interface ParsedRequest {
  readonly signed: Signed;
  readonly request: Request;
  readonly digest: Uint8Array;
  /** The digest, as a Map key. */
  readonly id: string;
  /** `toKey` of the client's key. */
  readonly key: string;
  /** The key of its session's row. */
  readonly session: string;
}

/** All that reading a request takes, so that another thread can do it. */
export type RequestContext = Pick<RuleContext, "constants" | "replicas" | "domain" | "crypto">;

/** A well-formed Assign with a good signature. */
export interface GoodAssign {
  readonly signed: Signed;
  readonly assign: Assign;
  readonly session: string;
}

function namesSession(
  { constants, replicas }: RequestContext,
  { key, nonce, openedAt, coordinator }: Request | Assign,
): boolean {
  const sized = key.length === constants.keyBytes && nonce.length === constants.nonceBytes;
  return sized && openedAt < constants.countMax && coordinator < replicas;
}

/** Gives the request, or what is wrong with it. */
export function parseRequest(context: RequestContext, signed: Signed): ParsedRequest | string {
  const { constants } = context;
  if (signed.body.length > constants.requestBytesMax)
    return `a request may have at most ${constants.requestBytesMax} bytes`;
  if (signed.signature.length !== constants.signatureBytes) return "bad signature";
  const request = decode(Request, signed.body, constants.requestReadsMax);
  if (!request || request.commands.length > constants.requestCommandsMax) {
    return `malformed request, or more than ${constants.requestCommandsMax} commands in it`;
  }
  if (request.commands.some((command) => command.length > constants.commandBytesMax)) {
    return `a command may have at most ${constants.commandBytesMax} bytes`;
  }
  const targeted =
    request.target === Target.TARGET_APPLICATION || request.target === Target.TARGET_ACCESS;
  if (!targeted || !namesSession(context, request) || request.first >= constants.countMax)
    return "malformed request";
  const digest = context.crypto.hash(signed.body);
  const session = sessionRow(request);
  return { signed, request, digest, id: toKey(digest), key: ownerOf(session), session };
}

export function signatureOf(
  context: RequestContext,
  { signed, request, digest }: ParsedRequest,
): ClientSignature {
  const message = clientBytes(context.domain, "request", digest);
  return { key: request.key, message, signature: signed.signature };
}

export function verifyAssign(context: RuleContext, received: Signed): GoodAssign | undefined {
  const { constants } = context;
  if (
    received.body.length > constants.assignBytesMax ||
    received.signature.length !== constants.signatureBytes
  )
    return undefined;
  const signed = { body: copyBytes(received.body), signature: copyBytes(received.signature) };
  const assign = decode(Assign, signed.body);
  if (!assign || !namesSession(context, assign) || assign.number >= constants.countMax)
    return undefined;
  const message = clientBytes(context.domain, "assign", context.crypto.hash(signed.body));
  if (!context.crypto.verifyClient(assign.key, message, signed.signature)) return undefined;
  return { signed, assign, session: sessionRow(assign) };
}
