import type { Notice } from "../../formats/generated/client.js";
import type { Env } from "../env.js";

/** Tells a client, without proof, why its request goes no further here. */
export function notify(
  env: Env<"network">,
  connection: number,
  { request, code, detail, coordinator = 0 }: Omit<Notice, "coordinator"> & Partial<Notice>,
): void {
  env.network.reply(connection, {
    body: { $case: "notice", value: { request, code, detail, coordinator } },
  });
}
