import { copyBytes, NO_BYTES } from "../../formats/bytes.js";
import type { UpgradeCertificate } from "../../formats/generated/history.js";
import type { Status } from "../../formats/generated/peer.js";
import { collectExecutionShares } from "../certificates/execution-shares.js";
import type { QuorumCollector } from "../certificates/quorum-collector.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { UpgradeError, type UpgradeWait } from "../events.js";
import type { Progress } from "../progress.js";
import { SIGNATURE_BYTES_MAX } from "../rules/manifest.js";
import { type Account, isComplete, isHopeless, lastOldBlock, type Survey } from "./boundary.js";
import { codeOf, isSameCode, upgradeBytes } from "./code.js";
import type { History } from "./history.js";

/** Once N - f replicas have spoken, the rest get this long. After that they count as faulty. */
const GRACE_TICKS = 5 * TICKS_PER_TIMEOUT;

/** What an upgrade needs of the snapshots. */
export interface BoundarySnapshots {
  /** That of the latest certified one. */
  readonly height: number;
  /** Has one taken of the state as it is, unless there is one. */
  take(): void;
}

interface Heard extends Account {
  /** It knows where its code begins, and runs blocks. */
  readonly running: boolean;
  readonly share: Uint8Array;
}

interface Signing {
  readonly height: number;
  readonly shares: QuorumCollector<Uint8Array>;
  own: Uint8Array;
}

/**
 * Keeps each block to the code that first ran it.
 *
 * A replica that has run blocks with other code is "upgrading": it neither votes nor runs a block
 * until f + 1 replicas have certified where the new code begins. One that has run none is "new", and
 * need only learn whether the cluster has such a certificate. Blocks up to it come by a snapshot.
 */
export class Upgrade {
  private phase: "new" | "upgrading" | "running" = "new";
  /** Each peer's last Status, until this replica is running. */
  private readonly heard = new Map<number, Heard>();
  /** Ticks for which N - f replicas have been in touch. */
  private patienceTicks = 0;
  private signing: Signing | undefined;

  constructor(
    private readonly env: Env<"crypto" | "offload">,
    private readonly history: History,
    private readonly progress: Progress,
    private readonly order: InstanceHandle,
    private readonly snapshots: BoundarySnapshots,
    /** Sends every peer a Status now. */
    private readonly announce: () => void,
  ) {}

  /** No block is committed meanwhile, so one that is must be from before. */
  get holdsVotes(): boolean {
    return this.phase === "upgrading";
  }

  get mayRun(): boolean {
    return this.phase === "running" && this.progress.head.height >= this.history.since;
  }

  get wait(): UpgradeWait | undefined {
    if (this.mayRun) return undefined;
    if (this.phase === "running") {
      return { awaits: "snapshot", replicas: [], height: this.history.since };
    }
    const survey = this.survey();
    const height = lastOldBlock(survey);
    if (height === 0) return undefined;
    const ids = Array.from({ length: survey.replicas }, (_, id) => id);
    const absent = ids.filter((id) => !survey.accounts.has(id) || !this.env.heard(id));
    const behind = ids.filter((id) => (survey.accounts.get(id)?.snapshot ?? 0) < height);
    return isComplete(survey) && absent.length <= survey.faults
      ? { awaits: "snapshot", replicas: behind, height }
      : { awaits: "peers", replicas: absent, height };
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
      this.phase = "running";
      if (code.pack && !history.code.pack) history.setCode(code, history.certificate);
    } else if (this.ran > 0) {
      this.phase = "upgrading";
      if (progress.head.height >= this.ran) this.snapshots.take();
    }
  }

  /** What each Status says of this. */
  stamp(): Pick<Status, "account" | "upgrade"> {
    if (this.phase === "running") return { upgrade: this.history.certificate };
    const { height, ...account } = this.account();
    const share = this.signing?.height === height ? this.signing.own : NO_BYTES;
    return { account: { ...account, share } };
  }

  onStatus(from: number, { height, account, upgrade }: Status): void {
    if (upgrade && !this.onCertificate(from, upgrade)) return;
    if (this.phase === "running") return;
    const { ran = height, voted = height, snapshot = 0, share = NO_BYTES } = account ?? {};
    if (share.length > SIGNATURE_BYTES_MAX) return this.env.reject(from, "bad-upgrade-share");
    const running = account === undefined;
    this.heard.set(from, { height, ran, voted, snapshot, running, share: copyBytes(share) });
    this.addShare(from);
  }

  advance(): void {
    if (this.phase === "running") return;
    if (this.phase === "new" && this.isUnderWay()) return this.run(undefined);
    const { height } = this.progress.head;
    if (height === 0 || this.signing?.height === height || this.snapshots.height < height) return;
    const survey = this.survey();
    if (isComplete(survey) && this.inTouch && height >= lastOldBlock(survey)) this.sign(height);
  }

  tick(): void {
    if (this.phase !== "upgrading") return;
    if (this.inTouch) this.patienceTicks++;
    const survey = this.survey();
    if (!survey.graceOver) return;
    const ahead = [...this.heard].filter(([, peer]) => peer.running && peer.height >= this.ran);
    if (ahead.length > survey.faults) this.refuse("overtaken", this.ran, ahead);
    if (!isHopeless(survey)) return;
    const last = lastOldBlock(survey);
    const claimants = [...survey.accounts].filter(([, { ran }]) => ran === last);
    this.refuse("unsafe", last, claimants);
  }

  private get ran(): number {
    return Math.max(this.history.ran, this.history.since);
  }

  /** An account outlives its link, but only those who are here keep the old code from committing. */
  private get inTouch(): boolean {
    const { env } = this;
    const present = [...this.heard.keys()].filter((peer) => env.heard(peer));
    return present.length + 1 >= env.replicas - env.faults;
  }

  /** A quorum, this replica included, neither upgrades nor has shown a certificate. */
  private isUnderWay(): boolean {
    const calm = [...this.heard.values()].filter(({ running, ran }) => running || ran === 0);
    return calm.length + 1 >= this.env.quorum;
  }

  private account(): Account {
    const { progress, ran } = this;
    const { voted, certified } = this.order.instance;
    return {
      height: progress.head.height,
      ran,
      voted: Math.max(ran, progress.heightAt(Math.max(voted, certified))),
      snapshot: this.snapshots.height,
    };
  }

  private survey(): Survey {
    const { id, replicas, faults, quorum } = this.env;
    return {
      ...{ replicas, faults, quorum },
      accounts: new Map<number, Account>(this.heard).set(id, this.account()),
      committed: Math.max(this.ran, this.progress.heightAt(this.order.instance.certified)),
      graceOver: this.patienceTicks >= GRACE_TICKS,
    };
  }

  /** U3 (the certificate): one of its signers is correct, and can serve the snapshot. */
  private sign(height: number): void {
    const { env } = this;
    const message = upgradeBytes(env, height);
    const shares = collectExecutionShares(env, message, (signature) => {
      if (this.phase !== "running") this.run({ height, signature });
    });
    const signing: Signing = (this.signing = { height, shares, own: NO_BYTES });
    for (const peer of this.heard.keys()) this.addShare(peer);
    env.offload({ kind: "sign-share", key: "execution", message }, (share) => {
      signing.own = share;
      this.announce();
      shares.add(env.id, share);
    });
  }

  private addShare(from: number): void {
    const { height, share = NO_BYTES } = this.heard.get(from) ?? {};
    if (height === this.signing?.height && share.length > 0) this.signing?.shares.add(from, share);
  }

  /** False if it is forged. One below a block that earlier code ran here is of no use. */
  private onCertificate(from: number, { height, signature }: UpgradeCertificate): boolean {
    const { env } = this;
    if (this.phase === "running" ? height <= this.history.since : height < this.ran) return true;
    const valid = env.crypto.verifyGroup("execution", upgradeBytes(env, height), signature);
    if (valid) this.run({ height, signature: copyBytes(signature) });
    else env.reject(from, "bad-upgrade-certificate");
    return valid;
  }

  private run(certificate: UpgradeCertificate | undefined): void {
    const { env } = this;
    this.phase = "running";
    this.heard.clear();
    this.history.setCode(codeOf(env), certificate);
    env.wake();
    if (!certificate) return;
    env.observe({ kind: "upgraded", height: certificate.height });
    this.announce();
  }

  private refuse(why: UpgradeError["why"], height: number, by: [number, Account][]): never {
    const replicas = by.map(([id]) => id).sort((a, b) => a - b);
    const earlier = this.history.code ?? codeOf(this.env);
    throw new UpgradeError(why, { earlier, present: codeOf(this.env), height, replicas });
  }
}
