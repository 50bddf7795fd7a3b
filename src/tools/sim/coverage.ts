/** What a campaign counts, so that it can show that every fault and every recovery took place. */
import type { Step } from "../../core/events.js";
import { PROTOCOLS, type Protocol, usesSigner } from "../../formats/protocols.js";
import { BEHAVIOURS } from "./adversaries/all.js";
import { falseAccount } from "./adversaries/false-account.js";
import { MISHAPS } from "./mishaps.js";
import { TERRAIN_NAMES } from "./terrain.js";

/** The names of the faults that a campaign can inject into this protocol. */
export function faultNames(protocol: Protocol): string[] {
  return [
    ...["loss", "duplication", "reordering", "clock-drift"],
    ...TERRAIN_NAMES,
    ...MISHAPS.map(({ name }) => name),
    ...["death", "wipe", "torn-write", "lost-write", "lost-directory-entry"],
    ...["segment-damage", "index-damage"],
    ...BEHAVIOURS.filter(({ fits }) => fits?.(protocol) ?? true).map(({ name }) => name),
    ...["client-replay", "client-duplicate"],
    ...["upgrade", "crash-in-upgrade", "absent-from-upgrade", falseAccount.name],
  ];
}

type Scope = (protocol: Protocol) => boolean;
const all: Scope = () => true;
const dqbft: Scope = (protocol) => PROTOCOLS[protocol].ordering === "dqbft";
const sbft: Scope = (protocol) => PROTOCOLS[protocol].instance === "sbft";

/** Which protocols have each step. A new step does not compile until it is listed. */
const STEPS: Record<Step, Scope> = {
  wish: all,
  "slowness-wish": all,
  "credit-withheld": dqbft,
  "relay-asked": all,
  "view-proof": all,
  "view-started": all,
  "view-joined": all,
  "entry-fetched": all,
  "payload-pulled": all,
  "no-op-proposed": dqbft,
  "probation-wait": dqbft,
  "reinstatement-wish": dqbft,
  "censorship-warning": dqbft,
  "censorship-wish": dqbft,
  "reference-asked": dqbft,
  "request-forwarded": all,
  "assign-executed": dqbft,
  "repeat-answered": all,
  "session-evicted": all,
  "execution-share-asked": all,
  "proof-doubted": all,
  busy: all,
  "fast-path": sbft,
  "slow-path": sbft,
  "checkpoint-stable": (protocol) => !usesSigner(protocol),
  "snapshot-certified": all,
  "log-trimmed": all,
  "log-compacted": all,
  "idle-cleaning": all,
  "segment-mended": all,
  "block-abandoned": all,
  "transfer-started": all,
  "transfer-finished": all,
  rejoined: all,
};

/** The names of the recovery paths that this protocol has. */
export function recoveryNames(protocol: Protocol): string[] {
  const steps = Object.entries(STEPS).filter(([, applies]) => applies(protocol));
  return [
    ...steps.map(([step]) => step),
    ...["torn-tail-cut", "index-discarded", "lie-rejected", "rate-checked"],
    ...["upgraded", "upgrade-refused", "upgrade-abandoned"],
  ];
}
