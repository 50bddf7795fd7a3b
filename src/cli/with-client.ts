/** What every command that sends something has in common: connecting, the deadline, the receipt. */
import type { Command } from "commander";
import { kvApp } from "../apps/kv/app.js";
import { KvClient } from "../apps/kv/client.js";
import type { CallOptions, Client } from "../client/api.js";
import { connect } from "../client/connect.js";
import { CommandFailedError, DestinyError } from "../client/errors.js";
import type { Proved } from "../client/results.js";
import type { ProofKind } from "../formats/proof-kind.js";
import type { AnyReceipt } from "../formats/receipt.js";
import { clusterPath, keyPath } from "./client-files.js";
import { type ClientFlags, clientFlags, proofOption } from "./flags.js";
import { print, printable } from "./output.js";
import { checkReceiptFile, saveReceipt } from "./receipt-file.js";

export interface CallFlags extends ClientFlags {
  readonly receipt?: string;
  readonly proof?: ProofKind;
}

const NOTICE_MS = 2000;

export function callFlags(command: Command): Command {
  return clientFlags(command)
    .option(
      "--receipt <file>",
      'save the receipt in this file; "-" prints it in place of the result',
    )
    .addOption(
      proofOption("how the answer is proved (default: threshold with --receipt, else listed)"),
    );
}

export function printsResult(flags: CallFlags): boolean {
  return flags.receipt !== "-";
}

export function printResult(flags: CallFlags, ...lines: string[]): void {
  if (printsResult(flags)) print(...lines);
}

function adviceFor({ code, outcome }: DestinyError): string | undefined {
  if (outcome === "unknown")
    return 'Check its effect before you repeat it, and see "destiny status"';
  if (code === "timeout") return 'See "destiny status", or allow a longer --timeout';
  if (code === "unavailable") return 'Start a local one with "destiny dev", or check its addresses';
  if (code === "forbidden") return 'An admin can show the roles with "destiny access list"';
  // Of the commands that the cluster can refuse as invalid, only a revocation gets this far.
  if (code === "invalid" && outcome === "failed") return '"destiny access list" shows the keys';
  return undefined;
}

/** `options` holds what connecting has left of the timeout. */
export async function withClient<T>(
  flags: CallFlags,
  use: (client: Client<AnyReceipt>, options: CallOptions) => Promise<T>,
  appName?: string,
): Promise<T> {
  const files = { cluster: clusterPath(flags), key: keyPath(flags) };
  const proof = flags.proof ?? (flags.receipt === undefined ? "listed" : "threshold");
  const timeoutMs = flags.timeout * 1000;
  const deadlineMs = performance.now() + timeoutMs;
  const waiting = setTimeout(() => {
    if (process.stderr.isTTY) process.stderr.write("Waiting for the cluster...\n");
  }, NOTICE_MS);
  let client: Client<AnyReceipt> | undefined;
  try {
    client = await connect({ ...files, timeoutMs, appName, proof }).finally(() =>
      clearTimeout(waiting),
    );
    return await use(client, { timeoutMs: Math.max(1, deadlineMs - performance.now()) });
  } catch (error) {
    if (!(error instanceof DestinyError)) throw error;
    // An application's message may repeat what its users have written.
    if (error.outcome === "failed") error.message = `${printable(error.message)} (${error.code})`;
    const advice = adviceFor(error);
    if (advice) error.message += `\n${advice}.`;
    throw error;
  } finally {
    await client?.close();
  }
}

/** Makes one call, and saves its receipt if asked to, even when the command has failed. */
export async function callOnce<Result extends Proved<AnyReceipt>>(
  flags: CallFlags,
  call: (client: Client<AnyReceipt>, options: CallOptions) => Promise<Result>,
  appName?: string,
): Promise<Result> {
  const path = flags.receipt;
  if (path === undefined) return withClient(flags, call, appName);
  checkReceiptFile(path);
  const result = await withClient(flags, call, appName).catch(async (error: unknown) => {
    if (error instanceof CommandFailedError) await saveReceipt(path, error.receipt);
    throw error;
  });
  await saveReceipt(path, result.receipt);
  return result;
}

/** Another application would run the store's bytes as a command of its own, so it is refused. */
export function callStore<Result extends Proved<AnyReceipt>>(
  flags: CallFlags,
  call: (kv: KvClient<AnyReceipt>, options: CallOptions) => Promise<Result>,
): Promise<Result> {
  return callOnce(flags, (client, options) => call(new KvClient(client), options), kvApp.name);
}
