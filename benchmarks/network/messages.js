// Messages of the sizes that 512-byte puts make.
import { randomBytes } from "node:crypto";

export const PEERS = 48;
export const CONNECTIONS = 16;
export const BATCH_BYTES = 100 * 1024;

const bytes = (length) => new Uint8Array(randomBytes(length));
const wrap = ($case, value) => ({ body: { $case, value } });
const hybster = (kind, value) =>
  wrap("instance", { instance: 1, ...wrap("hybster", wrap(kind, value)) });

const signed = { view: 0, position: 100_000, share: bytes(96), attestation: bytes(64) };
const header = { ...signed, previous: bytes(32), digest: bytes(32) };
const ballot = { ...signed, hash: bytes(32) };
const payload = bytes(BATCH_BYTES);
const request = { body: bytes(620), signature: bytes(64) };
const siblings = Array.from({ length: 10 }, () => bytes(32));
const path = { index: 700, count: 1000, siblings };
const [digest, results] = [bytes(32), [bytes(6)]];
const proof = { height: 100_000, resultsRoot: bytes(32), digest: bytes(32), signature: bytes(96) };

export const proposal = () => hybster("prepare", { header, payload });
export const vote = () => hybster("commitSig", ballot);
export const submit = () => wrap("submit", { request, urgent: false, unchecked: true });
export const reply = () =>
  wrap("reply", { request: digest, outcome: 0, results, failed: [], path, proof });
