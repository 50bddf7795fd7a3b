import type { SnapshotMessage } from "../../formats/generated/snapshot.js";
import type { Env } from "../env.js";

export function send(env: Env<"network">, to: number, body: SnapshotMessage["body"]): void {
  env.network.send(to, { body: { $case: "snapshot", value: { body } } });
}
