/** Stand-in cryptography that takes the time of the real thing, on the core that would do it. */
import type { Ports } from "../../../core/ports.js";
import { type Crypto, type CryptoJob, runJob } from "../../../crypto/contract.js";
import type { Signer } from "../../../trusted/contract.js";
import { ThreshSign } from "../../../trusted/thresh-sign.js";
import { type Calibration, combineMs, costMs } from "../model/costs.js";
import type { Machine, Task } from "../model/machine.js";
import { DOMAIN, type World } from "../model/world.js";

/** For calls that the core makes on its own thread. */
export function chargedCrypto({ keys, costs, hash }: World, machine: Machine): Crypto {
  const free = keys.cryptoOf(machine.id);
  const costing = <Result>(ms: number, result: Result): Result => {
    machine.charge(ms);
    return result;
  };
  const { signMs, verifyMs, signShareMs, verifyGroupMs } = costs;
  return {
    hash: (data) => costing(costMs(costs.hash, data.length), hash(data)),
    sign: (message) => costing(signMs, free.sign(message)),
    verifyReplica: (...args) => costing(verifyMs, free.verifyReplica(...args)),
    verifySigner: (...args) => costing(verifyMs, free.verifySigner(...args)),
    verifyClient: (...args) => costing(verifyMs, free.verifyClient(...args)),
    signShare: (...args) => costing(signShareMs, free.signShare(...args)),
    verifyShare: (...args) => costing(verifyGroupMs, free.verifyShare(...args)),
    verifyGroup: (...args) => costing(verifyGroupMs, free.verifyGroup(...args)),
    combine: (key, shares) => costing(combineMs(costs, shares.length), free.combine(key, shares)),
  };
}

function jobMs(costs: Calibration, job: CryptoJob): number {
  switch (job.kind) {
    case "sign":
      return costs.signMs;
    case "sign-share":
      return costs.signShareMs;
    case "verify-group":
      return costs.verifyGroupMs;
    case "verify-members":
      return costs.verifyMs * job.signatures.length;
    case "verify-clients":
      // The workload charges for each request's signature.
      return 0;
    case "verify-replicas":
      return costs.verifyMs * job.shares.length;
    case "combine":
      return combineMs(costs, job.shares.length);
    case "combine-checked":
      return combineMs(costs, job.shares.length) + costs.verifyGroupMs;
  }
}

export function chargedOffload({ keys, costs }: World, machine: Machine): Ports["offload"] {
  const free = keys.cryptoOf(machine.id);
  return (job, done) => machine.offload(jobMs(costs, job), () => done(runJob(free, job)));
}

/** The shipped ThreshSign, as a process of its own. */
export function chargedSigner({ keys, costs, network }: World, machine: Machine): Signer {
  const { sign, signShare } = keys.signerKeysOf(machine.id);
  const { verifySigner } = keys.cryptoOf(machine.id);
  let spentMs = 0;
  let saved: Task | undefined;
  const costing = <Result>(ms: number, result: Result): Result => {
    spentMs += ms;
    return result;
  };
  return new ThreshSign({
    issuer: machine.id,
    domain: DOMAIN,
    instances: network.machines.length + 1,
    keys: {
      sign: (message) => costing(costs.signMs, sign(message)),
      signShare: (message) => costing(costs.signShareMs, signShare(message)),
      verify: (...args) => costing(costs.verifyMs, verifySigner(machine.id, ...args)),
    },
    store: { load: () => [], save: (_records, _compacted, done) => (saved = done) },
    defer: (save) =>
      machine.after(0, () => {
        // It signs after it has started the save, so the cost is known only now.
        save();
        if (saved) machine.onSigner(spentMs, saved);
        [spentMs, saved] = [0, undefined];
      }),
  });
}
