/** A replica's examination of itself, and its view of the cluster. */
import { randomInt } from "node:crypto";
import type { Network } from "../../core/ports.js";
import { type Account, silenceOf } from "../../diagnosis/account.js";
import { diagnose, type Diagnosis } from "../../diagnosis/diagnose.js";
import { verdictOf } from "../../diagnosis/problems.js";
import { NO_BYTES } from "../../formats/bytes.js";
import type { Report } from "../../formats/generated/client.js";
import { Condition, type Health } from "../../formats/generated/health.js";
import type { Status } from "../../formats/generated/peer.js";
import { sizesOf } from "../../formats/protocols.js";
import { Stall } from "./stall.js";
import { hears, lagOf, type Subject } from "./subject.js";

/** Under load a healthy replica trails by a few blocks. This is a guess at "far behind". */
const READY_LAG_MAX = 256;
/** There is a check each timeout. Both are guesses: long past what a leader would be allowed. */
const DEVICE_CHECKS_MAX = 5;
const BLOCK_CHECKS_MAX = 20;

const UNFIT: Partial<Record<Condition, string>> = {
  [Condition.CONDITION_SIGNER_LOCKED]: "its signer is locked",
  [Condition.CONDITION_SIGNER_AWAY]: "it cannot reach its signer",
  [Condition.CONDITION_DISK_STALLED]: "its disk does not finish a write",
  [Condition.CONDITION_AWAITS_SEGMENT]: "it waits for a peer's copy of a damaged file",
};

export interface Findings extends Diagnosis {
  readonly report: Report;
  /** Why the cluster cannot count on this replica, or it on the cluster; undefined if they can. */
  readonly notReady: string | undefined;
}

export class Examiner {
  private readonly run = randomInt(2 ** 32);
  private readonly disk: Stall;
  private readonly signer: Stall[];
  private readonly blocks: Stall;
  private readonly lastSent = new Map<number, Status & { health: Health }>();

  constructor(private readonly subject: Subject) {
    const { journal, activity } = subject;
    this.disk = new Stall(DEVICE_CHECKS_MAX, () => {
      const unsynced = journal.unsyncedBytes();
      return [unsynced > 0, journal.end() - unsynced];
    });
    this.signer = (subject.signer?.calls ?? []).map(
      (calls) => new Stall(DEVICE_CHECKS_MAX, () => [calls.waiting > 0, calls.answered]),
    );
    this.blocks = new Stall(BLOCK_CHECKS_MAX, () => {
      const { requestBytes = 0, unexecutedBlocks = 0 } = subject.queues();
      // A client can make a request wait. It cannot make a replica try in vain to have one ordered.
      const waiting = unexecutedBlocks > 0 || (requestBytes > 0 && activity.triedSinceBlock);
      return [waiting && !activity.transferring, subject.core().report().height];
    });
  }

  /** To be called once in each timeout. */
  check(): void {
    for (const stall of [this.disk, this.blocks, ...this.signer]) stall.check();
  }

  /** Has heartbeats and reports carry this replica's health. */
  stamping(network: Network): Network {
    return {
      broadcast: (message) => network.broadcast(message),
      send: (to, message) => {
        if (message.body?.$case !== "status") return network.send(to, message);
        const value = { ...message.body.value, health: this.health(this.subject.core().report()) };
        this.lastSent.set(to, value);
        network.send(to, { body: { $case: "status", value } });
      },
      reply: (connection, message) => {
        if (message.body?.$case !== "report") return network.reply(connection, message);
        const value = { ...message.body.value, health: this.health(message.body.value) };
        network.reply(connection, { body: { $case: "report", value } });
      },
    };
  }

  /**
   * Repeats the last heartbeats, with the mark of the last block. A replica that stops because it has
   * diverged may not have sent its share, and its peers would know only that it is down.
   */
  sayLastWord(network: Network): void {
    const { head } = this.subject.activity.comparisons;
    for (const [peer, status] of this.lastSent) {
      const untimed = { timing: undefined, probe: undefined, padding: NO_BYTES };
      const value = { ...status, ...untimed, health: { ...status.health, head } };
      network.send(peer, { body: { $case: "status", value } });
    }
  }

  findings(): Findings {
    const { id, protocol, version, members, activity } = this.subject;
    const report = this.subject.core().report();
    const own = { voting: report.voting, height: report.height, health: this.health(report) };
    const accounts = members.map((_, replica): Account => {
      const word = replica === id ? own : activity.peers.get(replica);
      if (word && hears(report, replica)) return { ...word, unheard: word.health?.unheard ?? [] };
      const failure = activity.failures.get(replica);
      return failure?.refused ? silenceOf(failure) : { why: "down" };
    });
    const diagnosis = diagnose({ protocol, version, accounts, observer: id });
    return { ...diagnosis, report, notReady: this.whyNotReady(report, own.health, diagnosis) };
  }

  private health(report: Report): Health {
    const { members, activity } = this.subject;
    const heard = new Set([report.id, ...report.heard]);
    const head = activity.comparisons.headAt(report.height, report.digest);
    return {
      run: this.run,
      condition: this.condition(report),
      awaited: [...(this.subject.core().upgradeWait()?.replicas ?? [])],
      unheard: [...members.keys()].filter((id) => !heard.has(id)),
      head,
      differences: activity.comparisons.differences,
    };
  }

  private condition(report: Report): Condition {
    const { subject } = this;
    const signer = subject.signer?.state();
    const awaits = subject.core().upgradeWait()?.awaits;
    if (subject.activity.signerLocked || signer === "locked") {
      return Condition.CONDITION_SIGNER_LOCKED;
    }
    if (signer === "unreachable") return Condition.CONDITION_SIGNER_AWAY;
    if (this.disk.stalled) return Condition.CONDITION_DISK_STALLED;
    if (this.signer.some(({ stalled }) => stalled)) return Condition.CONDITION_SIGNER_AWAY;
    if (subject.stateLog?.busy && subject.stateLog.lacking().length > 0) {
      return Condition.CONDITION_AWAITS_SEGMENT;
    }
    if (awaits === "peers") return Condition.CONDITION_AWAITS_PEERS;
    if (awaits === "snapshot") return Condition.CONDITION_AWAITS_SNAPSHOT;
    if (subject.core().rejoining) return Condition.CONDITION_REJOINING;
    if (this.blocks.stalled) return Condition.CONDITION_STALLED;
    if (lagOf(subject, report) > READY_LAG_MAX) return Condition.CONDITION_BEHIND;
    return Condition.CONDITION_SOUND;
  }

  private whyNotReady(report: Report, health: Health, diagnosis: Diagnosis): string | undefined {
    const { subject } = this;
    const { condition } = health;
    const { quorum } = sizesOf(subject.protocol, subject.members.length);
    const heard = subject.members.length - health.unheard.length;
    if (UNFIT[condition]) return UNFIT[condition];
    if (diagnosis.diverged.has(subject.id)) return "its state or results differ from its peers'";
    if (heard < quorum) return `it hears ${heard} of the ${quorum} replicas that make a quorum`;
    if (subject.core().upgradeWait()) return "it waits in an upgrade";
    if (!report.voting) return "it does not vote yet";
    if (condition === Condition.CONDITION_BEHIND) {
      return `it is ${lagOf(subject, report)} blocks behind`;
    }
    if (!diagnosis.canProve) return `t${verdictOf(diagnosis).slice(1, -1)}`;
    return condition === Condition.CONDITION_STALLED ? "it runs no blocks" : undefined;
  }
}
