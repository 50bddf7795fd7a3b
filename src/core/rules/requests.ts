/** Reads what clients sign. Admission and execution use the same checks, so they cannot disagree. */
import type { ClientSignature } from "../../crypto/contract.js";
import { copyBytes, toKey } from "../../formats/bytes.js";
import { decode } from "../../formats/codec.js";
import { Assign, Request, type Signed, Target } from "../../formats/generated/client.js";
import {
  COMMAND_BYTES_MAX,
  COUNT_MAX,
  NONCE_BYTES,
  REQUEST_BYTES_MAX,
  REQUEST_COMMANDS_MAX,
} from "../../formats/limits.js";
import { clientBytes } from "../../formats/statements.js";
import type { Env } from "../env.js";
import { sessionRow } from "./rows.js";

/** A well-formed request. Its signature is checked separately. */
export interface ParsedRequest {
  readonly signed: Signed;
  readonly request: Request;
  readonly digest: Uint8Array;
  /** The digest, as a Map key. */
  readonly id: string;
}

/** A well-formed Assign with a good signature. */
export interface GoodAssign {
  readonly signed: Signed;
  readonly assign: Assign;
  readonly session: string;
}

const SIGNATURE_BYTES = 64;
const ASSIGN_BYTES_MAX = 128;
const REQUEST_READS_MAX = 4 * REQUEST_COMMANDS_MAX;

function namesSession(env: Env, { key, nonce, openedAt, coordinator }: Request | Assign): boolean {
  const sized = key.length === 32 && nonce.length === NONCE_BYTES;
  return sized && openedAt < COUNT_MAX && coordinator < env.replicas;
}

/** Gives the request, or what is wrong with it. */
export function parseRequest(env: Env, signed: Signed): ParsedRequest | string {
  if (signed.body.length > REQUEST_BYTES_MAX)
    return `a request may have at most ${REQUEST_BYTES_MAX} bytes`;
  if (signed.signature.length !== SIGNATURE_BYTES) return "bad signature";
  const request = decode(Request, signed.body, REQUEST_READS_MAX);
  if (!request || request.commands.length > REQUEST_COMMANDS_MAX) {
    return `malformed request, or more than ${REQUEST_COMMANDS_MAX} commands in it`;
  }
  if (request.commands.some((command) => command.length > COMMAND_BYTES_MAX)) {
    return `a command may have at most ${COMMAND_BYTES_MAX} bytes`;
  }
  const targeted =
    request.target === Target.TARGET_APPLICATION || request.target === Target.TARGET_ACCESS;
  if (!targeted || !namesSession(env, request) || request.first >= COUNT_MAX)
    return "malformed request";
  const digest = env.crypto.hash(signed.body);
  return { signed, request, digest, id: toKey(digest) };
}

export function signatureOf(env: Env, { signed, request, digest }: ParsedRequest): ClientSignature {
  const message = clientBytes(env.domain, "request", digest);
  // Copies, because a view would drag its whole frame along to another thread.
  return { key: copyBytes(request.key), message, signature: copyBytes(signed.signature) };
}

export function verifyAssign(env: Env, received: Signed): GoodAssign | undefined {
  if (received.body.length > ASSIGN_BYTES_MAX || received.signature.length !== SIGNATURE_BYTES)
    return undefined;
  const signed = { body: copyBytes(received.body), signature: copyBytes(received.signature) };
  const assign = decode(Assign, signed.body);
  if (!assign || !namesSession(env, assign) || assign.number >= COUNT_MAX) return undefined;
  const message = clientBytes(env.domain, "assign", env.crypto.hash(signed.body));
  if (!env.crypto.verifyClient(assign.key, message, signed.signature)) return undefined;
  return { signed, assign, session: sessionRow(assign) };
}
