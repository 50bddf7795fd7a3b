// Cluster files. The replicas' keys only enter the fingerprint, so any distinct bytes do.
import { hex } from "../bytes.js";
import { FOUNDERS } from "./clients.js";

const GROUP_KEYS = {
  destiny: ["execution", "trusted"],
  "linear-hybster": ["execution", "trusted"],
  hybster: ["execution"],
  dqhybster: ["execution"],
  pbft: ["execution"],
  dqpbft: ["execution"],
  sbft: ["execution", "fast", "slow"],
  dqsbft: ["execution", "fast", "slow"],
};

export const PROTOCOLS = Object.keys(GROUP_KEYS);
export const usesDqbft = (protocol) => protocol === "destiny" || protocol.startsWith("dq");
export const usesSigner = (protocol) => !protocol.endsWith("bft");

const RULES = {
  pipelineDepth: 8,
  window: 64,
  checkpointInterval: 32,
  probationSlots: 16,
  listedVotesMax: 4,
  sessionsPerKey: 4096,
  snapshotLogBytes: 2 ** 26,
};

const key = (label, bytes) => hex(Buffer.from(label.padEnd(bytes, ".")));

export function clusterFile({
  version = 1,
  protocol,
  replicas = usesSigner(protocol) ? 3 : 4,
  rules,
}) {
  const groupKeys = (owner) =>
    Object.fromEntries(GROUP_KEYS[protocol].map((name) => [name, key(`${name} ${owner}`, 48)]));
  return {
    format: "destiny-cluster",
    version,
    ...(version > 1 && { created: "2027-01-31T09:00:00.000Z" }),
    protocol,
    epoch: 0,
    rules: { ...RULES, ...rules },
    groupKeys: groupKeys("group"),
    replicas: Array.from({ length: replicas }, (_, id) => ({
      name: `replica-${id}`,
      address: `127.0.0.1:${7000 + id}`,
      identityKey: key(`identity ${id}`, 32),
      ...(usesSigner(protocol) && { signerKey: key(`signer ${id}`, 32) }),
      publicShares: groupKeys(id),
    })),
    clients: FOUNDERS.map(({ name, key }) => ({ name, role: name, key: hex(key) })),
  };
}
