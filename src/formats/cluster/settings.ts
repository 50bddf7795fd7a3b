/** The valid protocols, sizes and rules. Runs in a browser. */
import * as z from "zod/mini";
import { COUNT_MAX, PIPELINE_DEPTH_MAX, REPLICAS_MAX } from "../limits.js";
import { type Protocol, PROTOCOL_NAMES, replicasMin, usesSigner } from "../protocols.js";
import type { Rules } from "./configuration.js";
import { ConfigError, quote, wholeField } from "./fields.js";

const SLOTS_MAX = 2 ** 16;

export const rulesSchema = z.strictObject({
  pipelineDepth: wholeField(1, PIPELINE_DEPTH_MAX),
  window: wholeField(2, SLOTS_MAX),
  checkpointInterval: wholeField(1, SLOTS_MAX),
  probationSlots: wholeField(1, SLOTS_MAX),
  listedVotesMax: wholeField(0, REPLICAS_MAX),
  sessionsPerKey: wholeField(1, 2 ** 20),
  snapshotLogBytes: wholeField(1, COUNT_MAX),
} satisfies Record<keyof Rules, unknown>);

function choices(): string {
  const names = (signer: boolean): string =>
    PROTOCOL_NAMES.filter((name) => usesSigner(name) === signer).join(", ");
  return `${names(true)} (3 or more replicas); ${names(false)} (4 or more)`;
}

export function checkProtocol(name: unknown): Protocol {
  const protocol = PROTOCOL_NAMES.find((known) => known === name);
  if (protocol !== undefined) return protocol;
  throw new ConfigError(`Unknown protocol ${quote(name)}. The choices are ${choices()}.`);
}

/** What is wrong with these settings taken together, if anything. */
export function conflictIn(protocol: Protocol, replicas: number, rules: Rules): string | undefined {
  const min = replicasMin(protocol);
  if (!Number.isInteger(replicas) || replicas < min || replicas > REPLICAS_MAX) {
    return (
      `${protocol} needs from ${min} to ${REPLICAS_MAX} replicas, not ${quote(replicas)}. ` +
      `The choices are ${choices()}.`
    );
  }
  if (!usesSigner(protocol) && rules.window < 2 * rules.checkpointInterval) {
    return (
      `rules.window: expected at least twice rules.checkpointInterval ` +
      `(${rules.checkpointInterval}) under ${protocol}, found ${rules.window}`
    );
  }
  return undefined;
}
