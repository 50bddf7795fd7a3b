// The rows of the hostile benchmark, and how each is run.
import { PROTOCOL_NAMES, PROTOCOLS } from "../../dist/formats/protocols.js";
import { PATIENT_BEHAVIOURS } from "../../dist/tools/sim/adversaries/patient/all.js";
import { delaying } from "../../dist/tools/sim/adversaries/patient/delaying.js";
import { searchDelays } from "../../dist/tools/sim/adversaries/patient/search.js";
import {
  capacityOf,
  harmOf,
  medianMsMax,
  runTrial,
  sustainedMs,
} from "../../dist/tools/sim/trial.js";

const SEARCHING = "searching";

const isDqbft = (protocol) => PROTOCOLS[protocol].ordering === "dqbft";

/** Under a single primary there are no owners, and the liar is a slow leader. */
export function settingsOf(protocols = PROTOCOL_NAMES, faultCounts) {
  return protocols.flatMap((protocol) =>
    faultCounts.flatMap((faults) =>
      [1, 150].flatMap((roundTripMs) =>
        (isDqbft(protocol) ? ["primary", "owner"] : ["primary"]).map((role) => {
          return { protocol, faults, roundTripMs, role };
        }),
      ),
    ),
  );
}

/** Busy processors matter most on quick links, where a primary's small delay makes blocks larger. */
export function busySettingsOf(protocols = PROTOCOL_NAMES) {
  return protocols.map((protocol) => {
    return { protocol, faults: 1, roundTripMs: 1, role: "primary", busy: true };
  });
}

export function adversariesOf({ protocol, busy }) {
  if (busy) return [SEARCHING];
  const all = [...PATIENT_BEHAVIOURS.map(({ name }) => name), SEARCHING];
  return isDqbft(protocol) ? all : ["just-in-time", "dripping", SEARCHING];
}

function kindsOf({ protocol, role }) {
  if (!isDqbft(protocol)) return ["orderMs", "pauseMs", "replyMs"];
  return role === "primary" ? ["orderMs", "pauseMs", "replyMs"] : ["victimMs", "slotMs", "replyMs"];
}

export function baseline({ setting, durationMs }) {
  const perSecond = capacityOf(setting) / 2;
  return { perSecond, ...runTrial(setting, undefined, perSecond, durationMs) };
}

/** The searching adversary keeps the `delays` of an earlier run, if it is given them. */
export function attack({ setting, baseline, adversary, durationMs, delays }) {
  const { perSecond, medianMs } = baseline;
  if (adversary === SEARCHING) {
    const harm = (tried) => sustainedMs(setting, tried, perSecond);
    delays ??= searchDelays(kindsOf(setting), medianMsMax(baseline) - medianMs, harm);
  }
  const behaviour = delays
    ? delaying(delays)
    : PATIENT_BEHAVIOURS.find(({ name }) => name === adversary);
  const outcome = runTrial(setting, behaviour, perSecond, durationMs);
  // JSON has no Infinity.
  return { ...outcome, delays, harm: Math.min(harmOf(outcome, baseline), Number.MAX_VALUE) };
}
