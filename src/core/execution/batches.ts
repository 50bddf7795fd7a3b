import type { Signed } from "../../formats/generated/client.js";
import type { Env } from "../env.js";
import { bundleOf } from "../rules/jobs.js";
import { readTable } from "../rules/request-table.js";
import type { ParsedRequest } from "../rules/requests.js";

/** The requests whose signatures this replica checked when it admitted them. */
export interface CheckedSignatures {
  /** The one with this very body and signature. */
  findChecked(signed: Signed): ParsedRequest | undefined;
}

type Parsed = ParsedRequest | undefined;

/** Large batches are split so that several threads can check them. */
const SIGNATURES_PER_JOB = 64;

/**
 * A payload's requests, on their way through parsing and the check of their signatures.
 *
 * D10 (any bytes): a badly signed request is left out, the same way on every replica.
 */
export class CheckedBatch {
  /** In the batch's order. A malformed request leaves a hole, and so does one that a job has. */
  private readonly parsed: Parsed[];
  private readonly bad = new Set<ParsedRequest>();
  /** What the jobs have brought. It stays in their compact form until the batch is to run. */
  private readonly unread: (() => void)[] = [];
  private jobsLeft = 0;
  private good: ParsedRequest[] | undefined;

  constructor(
    private readonly env: Env<"offload" | "pooling">,
    payload: Uint8Array,
    known: CheckedSignatures,
  ) {
    const batch = env.blockRules.splitBatch(payload);
    const unknown: number[] = [];
    this.parsed = batch.map((signed, i) => known.findChecked(signed) ?? void unknown.push(i));
    for (let start = 0; start < unknown.length; start += SIGNATURES_PER_JOB) {
      const places = unknown.slice(start, start + SIGNATURES_PER_JOB);
      const requests = places.map((place) => batch[place] as Signed);
      this.check(requests, (part) => places.forEach((place, i) => (this.parsed[place] = part[i])));
    }
  }

  /** The good ones, in the order in which they run. Undefined until all are checked. */
  get requests(): ParsedRequest[] | undefined {
    if (this.good || this.jobsLeft > 0) return this.good;
    const { bad, parsed, env } = this;
    for (const read of this.unread.splice(0)) read();
    const ordered = env.blockRules.inRunningOrder(parsed.filter((one) => one !== undefined));
    return (this.good = bad.size > 0 ? ordered.filter((one) => !bad.has(one)) : ordered);
  }

  private check(requests: readonly Signed[], place: (part: Parsed[]) => void): void {
    const { env, bad } = this;
    const { pooling, blockRules, version, replicas, domain } = env;
    this.jobsLeft++;
    if (pooling) {
      const parts: Uint8Array[] = [];
      for (const { body, signature } of requests) parts.push(body, signature);
      const job = { count: requests.length, version, replicas, domain, ...bundleOf(parts) };
      return pooling.run({ kind: "check-requests", ...job }, (table) => {
        this.unread.push(() => place(readTable(table, requests, bad)));
        this.jobsLeft--;
      });
    }
    const part = requests
      .map((signed) => blockRules.parseRequest(signed))
      .map((parsed) => (typeof parsed === "string" ? undefined : parsed));
    place(part);
    const wellFormed = part.filter((parsed) => parsed !== undefined);
    if (wellFormed.length === 0) return void this.jobsLeft--;
    const signatures = wellFormed.map((parsed) => blockRules.signatureOf(parsed));
    env.offload({ kind: "verify-clients", signatures }, (verdicts) => {
      for (const [i, parsed] of wellFormed.entries()) if (!verdicts[i]) bad.add(parsed);
      this.jobsLeft--;
      env.wake();
    });
  }
}
