import { copyBytes, NO_BYTES } from "../../formats/bytes.js";
import type { UpgradeCertificate } from "../../formats/generated/history.js";
import type { Status } from "../../formats/generated/peer.js";
import { collectExecutionShares } from "../certificates/execution-shares.js";
import type { QuorumCollector } from "../certificates/quorum-collector.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import { UpgradeError, type UpgradeWait } from "../events.js";
import type { Progress } from "../progress.js";
import { SIGNATURE_BYTES_MAX } from "../rules/manifest.js";
import { Accounts, type Word } from "./accounts.js";
import {
  type Account,
  isCalm,
  isComplete,
  isHopeless,
  lastOldBlock,
  mayBeginAfter,
  type Survey,
  whoseAccounts,
} from "./boundary.js";
import { codeOf, isSameCode, upgradeBytes } from "./code.js";
import type { History } from "./history.js";

/** What an upgrade needs of the snapshots. */
export interface BoundarySnapshots {
  /** That of the latest certified one. */
  readonly height: number;
  /** Has one taken of the state as it is, unless there is one. */
  take(): void;
}

/**
 * What a replica's journal says of its code, until it is "running".
 *
 * - "upgrading": other code has run blocks here.
 * - "new": no block has run here.
 * - "resuming": this code ran the last. The others may yet have left it meanwhile, and be coming back.
 */
type Phase = "upgrading" | "new" | "resuming" | "running";

interface Signing {
  readonly height: number;
  readonly shares: QuorumCollector<Uint8Array>;
  own: Uint8Array;
}

/**
 * Keeps each block to the code that first ran it. After a start no further block runs until the
 * replica knows where its code begins. The blocks below that come by a snapshot.
 */
export class Upgrade {
  private phase: Phase = "new";
  private readonly accounts: Accounts;
  /** The highest valid one for this code. It counts once the replica is running. */
  private certificate: UpgradeCertificate | undefined;
  /** An account has come, or time has passed, since they were last weighed. */
  private stale = true;
  private signing: Signing | undefined;

  constructor(
    private readonly env: Env<"crypto" | "offload">,
    private readonly history: History,
    private readonly progress: Progress,
    private readonly order: InstanceHandle,
    private readonly snapshots: BoundarySnapshots,
    /** Sends every peer a Status now. */
    private readonly announce: () => void,
  ) {
    this.accounts = new Accounts(env);
  }

  /** No block is committed meanwhile, so one that is must be from before. */
  get holdsVotes(): boolean {
    return this.phase === "upgrading" || this.phase === "new";
  }

  /** The next block is this code's, as far as the journal says. */
  get expectsToRun(): boolean {
    return !this.holdsVotes && this.progress.head.height >= this.history.since;
  }

  get mayRun(): boolean {
    const { phase, progress, history } = this;
    return this.expectsToRun && (phase === "running" || progress.head.height < history.ran);
  }

  get wait(): UpgradeWait | undefined {
    const { env, history, progress } = this;
    if (!this.holdsVotes) {
      const behind = progress.head.height < history.since;
      return behind ? { awaits: "snapshot", replicas: [], height: history.since } : undefined;
    }
    const survey = this.survey();
    const height = lastOldBlock(survey);
    const waiting = whoseAccounts(survey, ({ running, ran }) => !running && ran > 0);
    if (waiting.length === 0) return undefined;
    if (isComplete(survey) && this.accounts.inTouch) {
      const replicas = whoseAccounts(survey, ({ ran }) => ran === height);
      return { awaits: "snapshot", replicas, height };
    }
    const ids = Array.from({ length: env.replicas }, (_, id) => id);
    const replicas = ids.filter((id) => !survey.accounts.has(id) || !env.heard(id));
    return { awaits: "peers", replicas, height };
  }

  /** Called once, after the journal has been replayed. */
  start(rejoining: boolean): void {
    const { env, history, progress } = this;
    const code = codeOf(env);
    if (!history.recorded) {
      // Release 0.1 kept no record, so its blocks are taken to be this code's.
      history.ran = rejoining ? 0 : progress.heightAt(this.order.chain.committed);
      history.setCode(history.ran > 0 ? code : undefined, undefined);
    }
    if (history.code && isSameCode(env, history.code, code)) {
      this.phase = "resuming";
      this.certificate = history.certificate;
    } else if (this.ran > 0) {
      this.phase = "upgrading";
      if (progress.head.height >= this.ran) this.snapshots.take();
    }
  }

  /** What each Status says of this. */
  stamp(): Pick<Status, "account" | "upgrade"> {
    if (!this.holdsVotes) return { upgrade: this.history.certificate };
    const { height, ran, voted, snapshot } = this.word();
    const share = this.signing?.height === height ? this.signing.own : NO_BYTES;
    return { account: { ran, voted, snapshot, share } };
  }

  onStatus(from: number, status: Status): void {
    const { upgrade, account } = status;
    if (upgrade && !this.learn(upgrade)) return this.env.reject(from, "bad-upgrade-certificate");
    if (this.phase === "running") return;
    if ((account?.share.length ?? 0) > SIGNATURE_BYTES_MAX) {
      return this.env.reject(from, "bad-upgrade-share");
    }
    this.accounts.note(from, status);
    this.stale = true;
  }

  advance(): void {
    if (this.phase === "running") return this.history.onState();
    if (!this.stale) return;
    this.stale = false;
    const survey = this.survey();
    if (this.mayGoOn(survey)) return this.run();
    const { height } = this.progress.head;
    const holdsSnapshot = this.holdsVotes && height > 0 && this.snapshots.height >= height;
    if (holdsSnapshot && this.accounts.inTouch && mayBeginAfter(survey, height)) this.sign(height);
  }

  tick(): void {
    if (this.phase === "running") return;
    this.accounts.tick();
    this.stale = true;
    if (this.phase !== "upgrading") return;
    const survey = this.survey();
    if (!survey.graceOver || this.mayGoOn(survey)) return;
    const ahead = whoseAccounts(survey, ({ running, height }) => running && height >= this.ran);
    const fits = (this.certificate?.height ?? -1) >= this.ran;
    if (ahead.length > survey.faults && !fits) this.refuse("overtaken", this.ran, ahead);
    if (!isHopeless(survey)) return;
    const last = lastOldBlock(survey);
    this.refuse(
      "unsafe",
      last,
      whoseAccounts(survey, ({ ran }) => ran === last),
    );
  }

  private get ran(): number {
    return Math.max(this.history.ran, this.history.since);
  }

  private mayGoOn(survey: Survey): boolean {
    const since = this.certificate?.height ?? 0;
    if (this.phase === "new") return isCalm(survey, since);
    const some = (holds: (account: Account) => boolean): number =>
      whoseAccounts(survey, holds).length;
    // One that missed an upgrade is among the f, so it need not hear out a liar.
    if (this.phase === "resuming") {
      return some(({ running, ran }) => running || ran <= since) >= survey.quorum;
    }
    if (!this.certificate || since < this.ran) return false;
    const vouching = some(({ running, ran }) => running && ran === since);
    return vouching > survey.faults || mayBeginAfter(survey, since);
  }

  private word(): Word {
    const { progress, ran } = this;
    const { voted, certified } = this.order.instance;
    return {
      height: progress.head.height,
      ran,
      voted: Math.max(ran, progress.heightAt(Math.max(voted, certified))),
      snapshot: this.snapshots.height,
      running: !this.holdsVotes,
    };
  }

  private survey(): Survey {
    const committed = this.progress.heightAt(this.order.instance.certified);
    return this.accounts.survey(this.word(), Math.max(this.ran, committed));
  }

  /** Signs once for a height, and adds the shares that have come since. */
  private sign(height: number): void {
    const signing = this.signing?.height === height ? this.signing : this.beginSigning(height);
    for (const [peer, share] of this.accounts.sharesAt(height)) signing.shares.add(peer, share);
  }

  private beginSigning(height: number): Signing {
    const { env } = this;
    const message = upgradeBytes(env, height);
    const shares = collectExecutionShares(env, message, (signature) => {
      if (height > (this.certificate?.height ?? 0)) this.keep({ height, signature });
    });
    const signing: Signing = (this.signing = { height, shares, own: NO_BYTES });
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      signing.own = share;
      this.announce();
      shares.add(env.id, share);
    });
    return signing;
  }

  /** False if it is forged. */
  private learn({ height, signature }: UpgradeCertificate): boolean {
    const { env } = this;
    if (height <= (this.certificate?.height ?? 0)) return true;
    const valid = env.crypto.verifyGroup("execution", upgradeBytes(env, height), signature);
    if (valid) this.keep({ height, signature: copyBytes(signature) });
    return valid;
  }

  /** A replica that runs takes a later certificate at once, since that only keeps it from blocks. */
  private keep(certificate: UpgradeCertificate): void {
    this.certificate = certificate;
    this.stale = true;
    if (!this.holdsVotes) this.record();
  }

  private run(): void {
    this.phase = "running";
    this.record();
    this.env.wake();
  }

  private record(): void {
    const { env, history, certificate } = this;
    const isNews = certificate !== history.certificate;
    const code = codeOf(env);
    // In a version 1 cluster, a spell of unpacked code does not make a replica forget its pack.
    const kept = !code.pack && history.code && isSameCode(env, history.code, code);
    history.setCode(kept ? history.code : code, certificate);
    if (!certificate || !isNews) return;
    env.observe({ kind: "upgraded", height: certificate.height });
    this.announce();
  }

  private refuse(why: UpgradeError["why"], height: number, replicas: number[]): never {
    const present = codeOf(this.env);
    const earlier = this.history.code ?? present;
    throw new UpgradeError(why, { earlier, present, height, replicas });
  }
}
