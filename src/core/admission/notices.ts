import { Budget, type Notice, NoticeCode } from "../../formats/generated/client.js";
import type { Env } from "../env.js";

/** Tells a client, without proof, why its request goes no further here. */
export function notify(
  env: Env<"network">,
  connection: number,
  notice: Omit<Notice, "coordinator"> & Partial<Notice>,
): void {
  const value = { coordinator: 0, ...notice };
  env.network.reply(connection, { body: { $case: "notice", value } });
}

export function notifyBusy(
  env: Env<"network">,
  connection: number,
  request: Uint8Array,
  budget: Budget,
): void {
  const name = budget === Budget.BUDGET_EXECUTION ? "execution time" : "queued requests";
  const detail = `the key's budget of ${name} is full`;
  env.count("busy");
  notify(env, connection, { request, code: NoticeCode.NOTICE_CODE_BUSY, detail, budget });
}
