import { type Protocol, sizesOf, usesSigner } from "../formats/protocols.js";

/** What a cluster's fault tolerance rests on, for those who are about to create one. */
export function trustStatement(protocol: Protocol, replicas: number): string {
  const { faults } = sizesOf(protocol, replicas);
  const bound = `${protocol} with ${replicas} replicas tolerates ${faults} faulty`;
  if (!usesSigner(protocol)) return `${bound}, and trusts no component of a faulty replica.`;
  return [
    `${bound}, but only while no replica's signer`,
    `(ThreshSign) is read, rolled back or cloned. The signer is software: in its own process`,
    `under its own user it withstands a subverted replica process, but not a hostile root on`,
    `that host. dqpbft and dqsbft trust nothing, and need 3f+1 replicas.`,
  ].join("\n");
}
