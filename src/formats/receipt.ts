/** The receipt format, and what makes one valid. Runs in a browser. docs/receipts.md describes it. */
import { bytesToHex, concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import * as z from "zod/mini";
import {
  LISTED_SIGNATURE_BYTES,
  LISTED_SIGNERS_MAX,
  type ProofChecker,
  verifyBlockProof,
} from "./block-proof.js";
import type { Cluster } from "./cluster/cluster.js";
import { ConfigError, parseFormat, wholeField } from "./cluster/fields.js";
import { type ExecProof, Outcome, Target } from "./generated/client.js";
import { COMMAND_BYTES_MAX, NONCE_BYTES, REPLICAS_MAX, RESULT_BYTES_MAX } from "./limits.js";
import { rootFromPath } from "./merkle.js";
import { commandLeaf, requestLeaf } from "./statements.js";

/** The way from a leaf of a Merkle tree to its root. */
export interface ReceiptPath {
  /** The leaf's place, from 0. */
  index: number;
  /** How many leaves the tree has. */
  count: number;
  /** The hashes that are joined to it, from the leaf upward. */
  siblings: string[];
}

/** Plain JSON data. Bytes are in lower-case hexadecimal. Believe none of it before `verifyReceipt`. */
export interface Receipt {
  /** Marks the object as a receipt. */
  format: "destiny-receipt";
  /** The version of this format. */
  version: 1;
  /** The cluster's fingerprint. */
  cluster: string;
  /** The epoch of the cluster file. */
  epoch: number;
  /** The command's bytes. */
  command: string;
  /** The result's bytes. */
  result: string;
  /** The command was refused and changed nothing. */
  failed: boolean;
  /** The signed request that carried the command. */
  request: {
    /** The public key that signed it. */
    client: string;
    /** The random bytes that name the client's session. */
    nonce: string;
    /** The height that the client named when it opened the session. */
    openedAt: number;
    /** The number, in the session, of the request's first command. */
    first: number;
    /** Whether its commands were for the application, or the engine's own. */
    target: "application" | "access";
  };
  /** From the command to the root of its request. */
  commandPath: ReceiptPath;
  /** From the request to the root of its block. */
  requestPath: ReceiptPath;
  /** What the cluster signed for the block. */
  proof: {
    /** The block's height. The command may have run in an earlier block. */
    height: number;
    /** The root of the Merkle tree over the block's requests and their results. */
    resultsRoot: string;
    /** The running hash of all writes up to the block. */
    digest: string;
    /** The threshold signature, combined from the shares of f + 1 replicas. */
    signature: string;
  };
}

/** A receipt whose block is proved by the signatures of f + 1 replicas, which it names. */
export interface ListedReceipt extends Omit<Receipt, "format" | "proof"> {
  /** Marks the object as a listed receipt. */
  format: "destiny-listed-receipt";
  /** What the replicas signed for the block. */
  proof: Omit<Receipt["proof"], "signature"> & {
    /** Exactly f + 1, in rising order of `replica`. */
    signatures: {
      /** The signer's id: its place in the cluster file. */
      replica: number;
      /** The Ed25519 signature by that replica's identity key. */
      signature: string;
    }[];
  };
}

/** A receipt of either kind. Its `format` tells which. */
export type AnyReceipt = Receipt | ListedReceipt;

/** What a valid receipt proves. */
export interface VerifiedReceipt {
  /** The cluster's fingerprint. */
  readonly cluster: string;
  /**
   * The block that proves the result. The command ran in it or at any time before, since a client can
   * have an old result proved again.
   */
  readonly height: number;
  /** The running hash of all writes up to that block. The result may be of an earlier state. */
  readonly digest: string;
  /** The public key that signed the command, in hexadecimal. */
  readonly client: string;
  /** The name of the client's session, which no other key's session can have. */
  readonly session: string;
  /**
   * The command's place in its session, from 0. Receipts with the same `session` and `number` are for
   * one execution, whatever their heights.
   */
  readonly number: number;
  /** Whether the command was for the application, or changed or listed who has access. */
  readonly target: "application" | "access";
  /** The command's bytes. */
  readonly command: Uint8Array;
  /** The result's bytes. */
  readonly result: Uint8Array;
  /** The command was refused and changed nothing. Its result is UTF-8: a code, ": ", a message. */
  readonly failed: boolean;
  /** The ids of the replicas that signed a listed receipt. Absent for a threshold receipt. */
  readonly signers?: readonly number[];
}

/** A receipt is malformed, altered or from another cluster. */
export class ReceiptError extends Error {
  /** The name of the class. */
  override readonly name = "ReceiptError";
}

export const RECEIPT_FORMAT = { format: "destiny-receipt", version: 1 } as const;
export const LISTED_RECEIPT_FORMAT = { format: "destiny-listed-receipt", version: 1 } as const;
const PATH_LENGTH_MAX = 31;

/** Lower case only, so that a receipt has one spelling. */
function bytesField(least: number, most = least): z.ZodMiniType<Uint8Array> {
  const size = least === most ? `${least}` : `at most ${most}`;
  const error = `${size} bytes in lower-case hexadecimal`;
  const valid = ({ length }: string): boolean =>
    length % 2 === 0 && length >= 2 * least && length <= 2 * most;
  return z.pipe(
    z.string(error).check(z.refine((text) => valid(text) && !/[^\da-f]/.test(text), error)),
    z.transform((text): Uint8Array => hexToBytes(text)),
  );
}

/** The length is checked first, so that a huge list is not read. */
function listField<T>(item: z.ZodMiniType<T>, most: number, what: string): z.ZodMiniType<T[]> {
  const short = (list: unknown): boolean => Array.isArray(list) && list.length <= most;
  return z.pipe(z.custom<unknown[]>(short, `a list of at most ${most} ${what}`), z.array(item));
}

const countField = wholeField(0, Number.MAX_SAFE_INTEGER);
const hashField = bytesField(32);
const pathField = z.strictObject({
  index: countField,
  count: countField,
  siblings: listField(hashField, PATH_LENGTH_MAX, "hashes"),
});

const commonFields = {
  cluster: hashField,
  epoch: countField,
  command: bytesField(0, COMMAND_BYTES_MAX),
  result: bytesField(0, RESULT_BYTES_MAX),
  failed: z.boolean(),
  request: z.strictObject({
    client: bytesField(32),
    nonce: bytesField(NONCE_BYTES),
    openedAt: countField,
    first: countField,
    target: z.enum(["application", "access"]),
  }),
  commandPath: pathField,
  requestPath: pathField,
};
const blockFields = { height: countField, resultsRoot: hashField, digest: hashField };

const receiptSchema = z.strictObject({
  ...commonFields,
  proof: z.strictObject({ ...blockFields, signature: bytesField(96) }),
});

const signatureField = z.strictObject({
  replica: wholeField(0, REPLICAS_MAX - 1),
  signature: bytesField(LISTED_SIGNATURE_BYTES),
});
const listedSchema = z.strictObject({
  ...commonFields,
  proof: z.strictObject({
    ...blockFields,
    signatures: listField(signatureField, LISTED_SIGNERS_MAX, "signatures"),
  }),
});

type ParsedReceipt = z.infer<typeof receiptSchema> & { proof: ExecProof };

function parseListed(json: unknown, source: string): ParsedReceipt {
  const receipt = parseFormat(LISTED_RECEIPT_FORMAT, listedSchema, json, source);
  const { signatures, ...block } = receipt.proof;
  const signature = concatBytes(...signatures.map((listed) => listed.signature));
  const listed = { ids: signatures.map(({ replica }) => replica) };
  return { ...receipt, proof: { ...block, signature, listed } };
}

function parseReceipt(json: unknown, source: string): ParsedReceipt {
  try {
    const format = (json as { format?: unknown } | null | undefined)?.format;
    if (format === LISTED_RECEIPT_FORMAT.format) return parseListed(json, source);
    return parseFormat(RECEIPT_FORMAT, receiptSchema, json, source);
  } catch (error) {
    throw error instanceof ConfigError ? new ReceiptError(error.message) : error;
  }
}

/** @internal `source` names the receipt in errors. Throws `ReceiptError`. */
export function checkReceipt(
  json: unknown,
  cluster: Cluster,
  checker: ProofChecker,
  source = "receipt",
): VerifiedReceipt {
  const { hash } = checker;
  const receipt = parseReceipt(json, source);
  const { command, result, failed, request, commandPath, requestPath, proof } = receipt;
  const named = bytesToHex(receipt.cluster);
  if (named !== cluster.fingerprint || receipt.epoch !== cluster.epoch) {
    throw new ReceiptError(
      `${source} names cluster ${named} at epoch ${receipt.epoch}, but the cluster file is of ` +
        `${cluster.fingerprint} at epoch ${cluster.epoch}. Use the file of the cluster that gave it`,
    );
  }

  const target = request.target === "access" ? Target.TARGET_ACCESS : Target.TARGET_APPLICATION;
  const header = { ...request, key: request.client, target };
  const content = rootFromPath(hash, commandLeaf(hash, command, result, failed), commandPath);
  const leaf =
    content && requestLeaf(hash, header, Outcome.OUTCOME_RAN, commandPath.count, content);
  const root = leaf && rootFromPath(hash, leaf, requestPath);
  const advice = "It proves nothing: ask its holder for the original";
  if (!root || bytesToHex(root) !== bytesToHex(proof.resultsRoot)) {
    throw new ReceiptError(
      `${source} is not valid: its command, result and paths do not lead to its root. ${advice}`,
    );
  }
  if (!verifyBlockProof(checker, cluster.domain, proof)) {
    throw new ReceiptError(`${source} is not valid: the cluster did not sign its block. ${advice}`);
  }
  const client = bytesToHex(request.client);
  return {
    cluster: cluster.fingerprint,
    height: proof.height,
    digest: bytesToHex(proof.digest),
    client,
    session: `${client}-${bytesToHex(request.nonce)}-${request.openedAt}`,
    number: request.first + commandPath.index,
    target: request.target,
    command,
    result,
    failed,
    ...(proof.listed && { signers: proof.listed.ids }),
  };
}
