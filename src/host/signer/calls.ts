/** ThreshSign's calls as messages, for a signer in another process or on another thread. */
import type { SignerAnswer, SignerCall } from "../../formats/generated/signer.js";
import type {
  AttestedShare,
  Claim,
  ContinuingCertificate,
  Counter,
  Refusal,
  Signer,
} from "../../trusted/contract.js";
import { isClaim } from "../../trusted/thresh-sign.js";
import { FRAME_BYTES_MAX } from "./socket.js";

/** Room for the other fields of a call that carries an output. */
const OUTPUT_BYTES_MAX = FRAME_BYTES_MAX - 128;

export type Settle = (answer: SignerAnswer) => void;

function refusalIn({ locked }: SignerAnswer): Refusal {
  return locked ? "locked" : "stale";
}

/** The caller's end. */
export abstract class CallingSigner implements Signer {
  constructor(private readonly instances: number) {}

  /** Calls must take effect, and be settled, in order. */
  protected abstract send(call: SignerCall, settle: Settle): void;

  share(claim: Claim, withShare: boolean, done: (result: AttestedShare | Refusal) => void): void {
    this.ask(claim, { $case: "share", value: withShare }, (answer) => {
      const { output } = answer;
      if (output === undefined) return done(refusalIn(answer));
      // Copies, because a view would keep a socket's whole chunk alive.
      const [share, attestation] = [Buffer.from(output.share), Buffer.from(output.attestation)];
      done({ share, attestation });
    });
  }

  continue(claim: Claim, done: (result: ContinuingCertificate | Refusal) => void): void {
    this.ask(claim, { $case: "continuing", value: true }, (answer) => {
      const { certificate } = answer;
      if (certificate === undefined) return done(refusalIn(answer));
      done({
        old: { view: certificate.oldView, step: certificate.oldStep },
        lastShare: { view: certificate.lastShareView, step: certificate.lastShareStep },
        signature: Buffer.from(certificate.signature),
      });
    });
  }

  observe(claim: Claim, output: AttestedShare, done: (locked: boolean) => void): void {
    const settle = ({ locked }: SignerAnswer): void => done(locked);
    const fits = output.share.length + output.attestation.length <= OUTPUT_BYTES_MAX;
    if (fits && isClaim(claim, this.instances)) {
      return this.ask(claim, { $case: "observe", value: output }, settle);
    }
    // A peer made it up. The signer would hang up on it each time, so an empty one keeps its turn.
    const none = new Uint8Array(0);
    const blank = { instance: 0, counter: 0, value: { view: 0, step: 0 }, digest: none } as const;
    this.ask(blank, { $case: "observe", value: { share: none, attestation: none } }, settle);
  }

  private ask(claim: Claim, kind: SignerCall["kind"], settle: Settle): void {
    const { instance, counter, value, digest } = claim;
    if (!isClaim(claim, this.instances)) {
      throw new RangeError(`No counter can hold this claim on instance ${instance}`);
    }
    this.send({ instance, counter, view: value.view, step: value.step, digest, kind }, settle);
  }
}

interface Abilities {
  readonly instances: number;
  /** It holds a share of the vote key. */
  readonly makesShares: boolean;
}

/** The signer's end. False if `call` is not one that this signer can take. */
export function dispatch(
  { instances, makesShares }: Abilities,
  signer: Signer,
  { instance, counter, view, step, digest, kind }: SignerCall,
  done: (answer: SignerAnswer) => void,
): boolean {
  const respond = ({ locked = false, output, certificate }: Partial<SignerAnswer>): void =>
    done({ locked, output, certificate });
  const claim = { instance, counter: counter as Counter, value: { view, step }, digest };
  if (kind === undefined || !isClaim(claim, instances)) return false;
  switch (kind.$case) {
    case "share":
      if (kind.value && !makesShares) return false;
      signer.share(claim, kind.value, (output) => {
        respond(typeof output === "string" ? { locked: output === "locked" } : { output });
      });
      return true;
    case "continuing":
      signer.continue(claim, (result) => {
        if (typeof result === "string") return respond({ locked: result === "locked" });
        const { old, lastShare, signature } = result;
        const certificate = {
          oldView: old.view,
          oldStep: old.step,
          lastShareView: lastShare.view,
          lastShareStep: lastShare.step,
          signature,
        };
        respond({ certificate });
      });
      return true;
    case "observe":
      signer.observe(claim, kind.value, (locked) => respond({ locked }));
      return true;
  }
}
