import { windowOf } from "../../../../core/consensus/slotted/safety.js";
import { newViewBytes, reportBytes } from "../../../../core/consensus/slotted/view-change.js";
import { NO_BYTES } from "../../../../formats/bytes.js";
import { decode, encode } from "../../../../formats/codec.js";
import {
  type Claim,
  type SignedReport,
  ViewChangeReport,
} from "../../../../formats/generated/slotted.js";
import type { Behaviour, Puppet } from "../behaviour.js";
import { isSbft, isSlotted, unwrap, wrapShared } from "./messages.js";

interface Occasion {
  readonly puppet: Puppet;
  readonly truth: ViewChangeReport;
  /** Puts a claim in the latest view that a report may name, for a digest that all liars share. */
  rival(claim: Pick<Claim, "position">): Claim;
  readonly lastView: number;
}

/** Under SBFT an invented claim to have prepared would void the report, so only one lie has it. */
export const LIES = {
  amnesia: () => ({ accepted: [], prepared: [] }),
  rival: ({ puppet, truth, rival }) => ({
    accepted: truth.accepted.map(rival),
    prepared: isSbft(puppet.protocol) ? [] : truth.prepared.map(rival),
  }),
  promotion: ({ puppet, truth, lastView }) => {
    const oldest = truth.accepted.filter((c, i, all) => c.position !== all[i - 1]?.position);
    const promoted = oldest.map((claim) => ({ ...claim, view: lastView }));
    return { accepted: promoted, prepared: isSbft(puppet.protocol) ? [] : promoted };
  },
  fullWindow: ({ puppet, truth, rival }) => {
    const length = windowOf(puppet.rules);
    const claims = Array.from({ length }, (_, i) => rival({ position: truth.low + 1 + i }));
    return { accepted: [...claims, ...claims], prepared: isSbft(puppet.protocol) ? [] : claims };
  },
  forgedCertificate: ({ truth, rival }) => ({
    prepared: truth.prepared.map((claim) => ({ ...rival(claim), signature: claim.signature })),
  }),
  boast: ({ truth }) => ({ committed: truth.committed + 1000 }),
  falseLow: ({ truth }) => ({ low: truth.committed + 1, accepted: [], prepared: [] }),
} satisfies Record<string, (occasion: Occasion) => Partial<ViewChangeReport>>;

export type Lie = keyof typeof LIES;

export function falsify(puppet: Puppet, id: number, signed: SignedReport, lie: Lie): SignedReport {
  const truth = decode(ViewChangeReport, signed.body);
  if (!truth) return signed;
  const lastView = Math.max(0, signed.view - 1);
  const digest = puppet.crypto.hash(NO_BYTES);
  const rival: Occasion["rival"] = ({ position }) => {
    return { view: lastView, position, digest, signature: NO_BYTES };
  };
  const body = encode(ViewChangeReport, {
    ...truth,
    ...LIES[lie]({ puppet, truth, rival, lastView }),
  });
  const signature = puppet.crypto.sign(reportBytes({ env: puppet, id }, signed.view, body));
  return { ...signed, body, signature };
}

/**
 * Lies in its VIEW-CHANGE. As the new leader it also gives each replica a NEW-VIEW of its own, from
 * whichever reports it likes, at times too few or with one of them twice.
 */
export const falseViewChange: Behaviour = {
  name: "false-view-change",
  fits: isSlotted,
  create(puppet) {
    const { random, quorum } = puppet;
    const lies = puppet.pact.shuffled(Object.keys(LIES) as Lie[]).slice(0, puppet.pact.int(1, 3));
    const retell = (instance: number, signed: SignedReport): SignedReport =>
      signed.sender === puppet.id ? falsify(puppet, instance, signed, random.pick(lies)) : signed;
    return {
      outgoing(_, message) {
        const { instance, body } = unwrap(message);
        if (body?.$case === "viewChange" && body.value.report) {
          puppet.acted();
          const value = { ...body.value, report: retell(instance, body.value.report) };
          return wrapShared(puppet, instance, { $case: "viewChange", value });
        }
        if (body?.$case !== "newView") return message;
        const { view } = body.value;
        if (puppet.handles()[instance]?.leader(view) !== puppet.id) return message;
        puppet.acted();
        const reports = random
          .shuffled(body.value.reports.map((signed) => retell(instance, signed)))
          .slice(0, random.chance(0.25) ? quorum - 1 : quorum);
        if (reports.length < quorum && random.chance(0.5)) {
          reports.push(random.pick(reports));
        }
        const signing = { env: puppet, id: instance };
        const signature = puppet.crypto.sign(newViewBytes(signing, view, reports));
        const value = { ...body.value, reports, signature };
        return wrapShared(puppet, instance, { $case: "newView", value });
      },
    };
  },
};
