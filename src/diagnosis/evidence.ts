/** What the replicas' accounts say of pairs of them: who is parted from whom, and who disagrees. */
import { Condition } from "../formats/generated/health.js";
import { type Account, isWord, type Word } from "./account.js";
import { naming, type ProblemCause } from "./problems.js";
import { Rifts } from "./rifts.js";

/** Differences for which a handshake fails. */
export const REFUSALS = ["application-differs", "cluster-file-differs", "release-differs"] as const;

/** A message stays readable, however large the cluster. */
const DETAILS_MAX = 8;
const PACK_DIGITS = 16;

type ByCause = Map<ProblemCause, Rifts>;

function part(all: ByCause, cause: ProblemCause, a: number, b: number): void {
  if (a === b) return;
  const rifts = all.get(cause) ?? new Rifts();
  all.set(cause, rifts);
  rifts.add(a, b);
}

export class Evidence {
  private readonly accounts: readonly Account[];
  private readonly version: number;
  private readonly observer: number | undefined;
  private readonly words = new Map<number, Word>();
  private readonly unheard = new Map<number, Set<number>>();
  /** The lowest height at which each replica is said to differ from another. */
  private readonly since = new Map<number, number>();

  constructor(survey: { accounts: readonly Account[]; version: number; observer?: number }) {
    ({ accounts: this.accounts, version: this.version, observer: this.observer } = survey);
    for (const [id, account] of this.accounts.entries()) {
      if (!isWord(account)) continue;
      this.words.set(id, account);
      this.unheard.set(id, new Set(this.members(account.unheard)));
    }
  }

  /** Whether most of those who can say so hear a replica that the observer does not. */
  isVouchedFor(replica: number): boolean {
    // A heartbeat of release 0.1 does not say whom its sender hears.
    const witnesses = [...this.words].filter(
      ([id, { health }]) => this.observer === undefined || (id !== this.observer && health),
    );
    const hearing = witnesses.filter(([id]) => !this.unheard.get(id)?.has(replica));
    return 2 * hearing.length > witnesses.length;
  }

  /** Running replicas that do not hear each other. `unknown` run, but have given no word. */
  partings(unknown: readonly number[]): ByCause {
    const all: ByCause = new Map();
    for (const [id, word] of this.words) {
      for (const peer of this.unheard.get(id) ?? []) {
        const other = this.accounts[peer];
        if (isWord(other)) {
          part(all, this.appsDiffer(word, other) ? "application-differs" : "cut-off", id, peer);
        } else if (unknown.includes(peer)) {
          part(all, REFUSALS.find((cause) => cause === other?.why) ?? "cut-off", id, peer);
        }
      }
    }
    return all;
  }

  /** Replicas that computed one block differently. */
  disagreements(): ByCause {
    const all: ByCause = new Map();
    const note = (cause: ProblemCause, ends: [number, number], height: number): void => {
      part(all, cause, ...ends);
      for (const id of ends) this.since.set(id, Math.min(height, this.since.get(id) ?? height));
    };
    for (const [id, { health, height, digest }] of this.words) {
      const differences = health?.differences.slice(0, this.accounts.length) ?? [];
      for (const { peer, mark, resultsOnly } of differences) {
        if (!mark || !this.accounts[peer]) continue;
        note(resultsOnly ? "results-differ" : "state-differs", [id, peer], mark.height);
      }
      if (digest === undefined) continue;
      for (const [peer, other] of this.words) {
        if (other.height !== height || other.digest === digest) continue;
        note("state-differs", [id, peer], height);
      }
    }
    return all;
  }

  /** The particulars of a problem of these replicas. Those of whom the same is said go together. */
  details(cause: ProblemCause, rifts: Rifts | undefined, replicas: readonly number[]): string[] {
    const refusal = REFUSALS.some((other) => other === cause);
    const groups = new Map<string, number[]>();
    for (const id of refusal ? (rifts?.ends ?? replicas) : replicas) {
      const text = refusal ? this.termsOf(id, cause) : this.detailOf(id, cause, rifts);
      if (text) groups.set(text, [...(groups.get(text) ?? []), id]);
    }
    return [...groups].slice(0, DETAILS_MAX).map(([text, ids]) => {
      return ids.join() === replicas.join() && groups.size === 1
        ? text
        : `at ${naming(ids)}, ${text}`;
    });
  }

  private termsOf(id: number, cause: ProblemCause): string | undefined {
    const account = this.accounts[id];
    if (!isWord(account)) return account?.detail;
    if (!account.app || cause !== "application-differs") return undefined;
    const { name, version, pack } = account.app;
    return `it is ${name} version ${version}${pack ? ` in pack ${pack.slice(0, PACK_DIGITS)}` : ""}`;
  }

  private detailOf(id: number, cause: ProblemCause, rifts: Rifts | undefined): string | undefined {
    if (rifts) {
      const [peers, total] = [rifts.of(id), rifts.total];
      if (cause === "cut-off")
        return total ? "no two hear each other" : `no link to ${naming(peers)} works`;
      const height = this.since.get(id);
      return `${total ? "no two agree" : `the difference from ${naming(peers)} shows`} by height ${height}`;
    }
    const health = this.words.get(id)?.health;
    if (!health || cause !== "upgrade-waits") return undefined;
    const awaited = this.members(health.awaited);
    const from = awaited.length > 0 ? ` from ${naming(awaited)}` : "";
    return health.condition === Condition.CONDITION_AWAITS_PEERS
      ? `word is awaited${from} of how far the earlier code ran`
      : `a snapshot of the earlier code's last block is awaited${from}`;
  }

  private appsDiffer({ app: a }: Word, { app: b }: Word): boolean {
    if (!a || !b) return false;
    // Under version 1 packs are compared only if both have one.
    const compared = this.version > 1 || (a.pack !== undefined && b.pack !== undefined);
    return a.name !== b.name || a.version !== b.version || (compared && a.pack !== b.pack);
  }

  /** A list from a replica may be of any length, and name anyone. */
  private members(ids: readonly number[]): number[] {
    const { length } = this.accounts;
    return [...new Set(ids.slice(0, length))].filter((id) => id < length);
  }
}
