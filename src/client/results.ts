/** Turns a proved answer into what the caller gets. */
import { defined } from "../formats/assert.js";
import { listedSignatures } from "../formats/block-proof.js";
import { toHex } from "../formats/bytes.js";
import { type MerklePath, Target } from "../formats/generated/client.js";
import type { AnyReceipt, Receipt, ReceiptPath } from "../formats/receipt.js";
import type { Domain } from "../formats/signed-bytes.js";
import type { Answer } from "./calls.js";
import { CommandFailedError, type ErrorCode } from "./errors.js";

/** An answer that was checked against the cluster's key. */
export interface Proved<R extends AnyReceipt = Receipt> {
  /**
   * The proof, for others to check. It is built when it is first read. Until then this object keeps
   * its whole request in memory.
   */
  readonly receipt: R;
}

/** A command's proved answer. */
export interface SubmitResult<R extends AnyReceipt = Receipt> extends Proved<R> {
  /** What the application's `execute` returned. */
  readonly result: Uint8Array;
}

const FAILURE_CODES: readonly ErrorCode[] = ["application", "forbidden", "limit", "invalid"];

function pathOf({ index, count, siblings }: MerklePath): ReceiptPath {
  return { index, count, siblings: siblings.map(toHex) };
}

/** @internal */
function receiptOf(domain: Domain, { result, failed, reply, index }: Answer): AnyReceipt {
  const { request, proof } = reply;
  const fields: Omit<Receipt, "format" | "proof"> = {
    version: 1,
    cluster: toHex(domain.cluster),
    epoch: domain.epoch,
    command: toHex(defined(reply.commands[index], "an answered command")),
    result: toHex(result),
    failed,
    request: {
      client: toHex(request.key),
      nonce: toHex(request.nonce),
      openedAt: request.openedAt,
      first: request.first,
      target: request.target === Target.TARGET_ACCESS ? "access" : "application",
    },
    commandPath: pathOf(defined(reply.tree, "the tree of a reply with results").path(index)),
    requestPath: pathOf(reply.path),
  };
  const block = {
    height: proof.height,
    resultsRoot: toHex(proof.resultsRoot),
    digest: toHex(proof.digest),
  };
  if (!proof.listed) {
    const signature = toHex(proof.signature);
    return { format: "destiny-receipt", ...fields, proof: { ...block, signature } };
  }
  const listed = defined(listedSignatures(proof, proof.listed.ids.length), "a checked list");
  const signatures = listed.map(({ replica, share }) => ({ replica, signature: toHex(share) }));
  return { format: "destiny-listed-receipt", ...fields, proof: { ...block, signatures } };
}

/** Lets a subclass put private fields on an object that already exists. */
// eslint-disable-next-line @typescript-eslint/no-extraneous-class
class Existing {
  constructor(object: object) {
    return object;
  }
}

/**
 * Gives a plain object a `receipt` that spreads and serialises like any field. All share one getter:
 * a getter written in an object literal puts each object in V8's slow dictionary mode.
 */
class LazyReceipt extends Existing {
  static readonly #property: PropertyDescriptor = {
    enumerable: true,
    get(this: LazyReceipt): AnyReceipt {
      if (typeof this.#receipt === "function") this.#receipt = this.#receipt();
      return this.#receipt;
    },
  };
  #receipt: AnyReceipt | (() => AnyReceipt);

  constructor(object: object, build: () => AnyReceipt) {
    super(Object.defineProperty(object, "receipt", LazyReceipt.#property));
    this.#receipt = build;
  }
}

/**
 * Adds a `receipt` to `fields`, and gives that same object. `build` is called when the receipt is
 * first read, so a caller who never reads it does not pay for it.
 */
export function withReceipt<T extends object, R extends AnyReceipt = Receipt>(
  fields: T,
  build: () => R,
): T & Proved<R> {
  return new LazyReceipt(fields, build) as unknown as T & Proved<R>;
}

/** @internal */
export function resultOf(domain: Domain, answer: Answer): SubmitResult<AnyReceipt> {
  // A copy, so that a caller who modifies it does not spoil the receipt.
  return withReceipt({ result: new Uint8Array(answer.result) }, () => receiptOf(domain, answer));
}

/** Reads a failed command's result. */
export function parseFailure(result: Uint8Array): { code: ErrorCode; message: string } {
  const text = new TextDecoder().decode(result);
  const code = FAILURE_CODES.find((known) => text.startsWith(`${known}: `));
  return { code: code ?? "application", message: code ? text.slice(code.length + 2) : text };
}

export function failureOf(source: SubmitResult<AnyReceipt>): CommandFailedError {
  const { code, message } = parseFailure(source.result);
  return new CommandFailedError(code, message, source as SubmitResult);
}
