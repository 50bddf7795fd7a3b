import { verdictOf } from "../../diagnosis/problems.js";
import { toHex } from "../../formats/bytes.js";
import { printable } from "../../formats/printable.js";
import { PROTOCOLS, sizesOf } from "../../formats/protocols.js";
import { PHASES } from "./activity.js";
import type { Findings } from "./examiner.js";
import { hears, lagOf, type Subject } from "./subject.js";

/** What the status page draws. Totals only grow; the page turns them into rates. */
export function statusOf(subject: Subject, findings: Findings): object {
  const { id, protocol, app, members, activity } = subject;
  const { report, notReady, canCommit, canProve, problems, voters } = findings;
  const ordering = report.instances.length - 1;
  const { faults, quorum } = sizesOf(protocol, members.length);
  return {
    id,
    protocol,
    faults,
    quorum,
    app: `${app.name} ${app.version}`,
    fingerprint: toHex(subject.fingerprint),
    notReady,
    canCommit,
    canProve,
    verdict: verdictOf(findings),
    problems,
    height: report.height,
    lag: lagOf(subject, report),
    clients: subject.transport.clients.connections,
    replicas: members.map(({ name, address }, replica) => {
      const word = replica === id ? report : activity.peers.get(replica);
      return {
        name,
        label: printable(name),
        address,
        up: hears(report, replica),
        height: word?.height,
        voting: word && voters.has(replica),
      };
    }),
    instances: report.instances.map((instance, number) => {
      if (number !== ordering) return { name: `Dissemination ${number}`, ...instance };
      const name = PROTOCOLS[protocol].ordering === "dqbft" ? "Ordering" : "Consensus";
      return { name, ...instance };
    }),
    uptimeMs: performance.now(),
    commands: activity.commands,
    phases: PHASES.map((name) => ({
      name,
      count: activity.phaseCounts.get(name) ?? 0,
      totalMs: activity.phaseTotalsMs.get(name) ?? 0,
    })),
  };
}
