import { toKey } from "../../../formats/bytes.js";
import type { Claim } from "../../../formats/generated/slotted.js";
import type { InstanceContext } from "../instance.js";
import { claimBytes, copyClaim } from "../slotted/claims.js";
import { windowOf } from "../slotted/safety.js";
import { type CertificateKind, CERTIFICATES } from "./safety.js";

/** Verifies combined signatures from peers, with a bound on the work that each can cause. */
export class Certificates {
  private readonly checking = new Map<number, Set<string>>();
  private readonly underWay = new Set<string>();
  /** Reports mostly repeat each other's certificates. */
  private readonly verified = new Set<string>();

  constructor(private readonly context: InstanceContext) {}

  /** Calls back, later, if it is valid. One that finds its sender's queue full is dropped. */
  check(from: number, kind: CertificateKind, sent: Claim, valid: (claim: Claim) => void): void {
    const { env } = this.context;
    const checking = this.checking.get(from) ?? new Set();
    const name = `${kind} ${sent.view} ${sent.position}`;
    // A replica that lags is sent the very same certificate by many peers.
    const bytes = `${name} ${toKey(sent.digest)}${toKey(sent.signature)}`;
    if (this.underWay.has(bytes) || checking.has(name) || checking.size >= windowOf(env.rules))
      return;
    this.underWay.add(bytes);
    this.checking.set(from, checking.add(name));
    const claim = copyClaim(sent);
    const { key, purpose } = CERTIFICATES[kind];
    const message = claimBytes(this.context, purpose, claim);
    env.offload({ kind: "verify-group", key, message, signature: claim.signature }, (ok) => {
      this.underWay.delete(bytes);
      checking.delete(name);
      if (checking.size === 0) this.checking.delete(from);
      if (ok) valid(claim);
      else env.reject(from, "bad-certificate");
      this.context.changed();
    });
  }

  /** Checks a prepare certificate at once, as a view change must. */
  isPrepared(claim: Claim): boolean {
    const { env } = this.context;
    const { key, purpose } = CERTIFICATES.prepare;
    const name = `${claim.view} ${claim.position} ${toKey(claim.digest)}${toKey(claim.signature)}`;
    if (this.verified.has(name)) return true;
    const message = claimBytes(this.context, purpose, claim);
    if (!env.crypto.verifyGroup(key, message, claim.signature)) return false;
    if (this.verified.size >= 4 * windowOf(env.rules)) this.verified.clear();
    this.verified.add(name);
    return true;
  }
}
