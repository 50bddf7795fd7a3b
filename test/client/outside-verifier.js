// docs/receipts.md, step by step. It uses no code of this project, as one in another language would.
import { bls12_381 } from "@noble/curves/bls12-381.js";
import { ed25519 } from "@noble/curves/ed25519.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, concatBytes, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";

const bigEndian = (size) => (n) => hexToBytes(n.toString(16).padStart(2 * size, "0"));
const [u8, u32, u64] = [1, 4, 8].map(bigEndian);
const lp = (bytes) => concatBytes(u32(bytes.length), bytes);
const hexLp = (hex) => lp(hexToBytes(hex));
const H = (...parts) => sha256(concatBytes(...parts));

function root(leaf, { index, count, siblings }) {
  if (!(index >= 0 && index < count && count < 2 ** 31)) throw new Error("bad index");
  const left = siblings.map(hexToBytes);
  let node = leaf;
  for (let [at, width] = [index, count]; width > 1;) {
    if (at % 2 === 1) node = H(u8(1), left.shift(), node);
    else if (at + 1 < width) node = H(u8(1), node, left.shift());
    [at, width] = [Math.floor(at / 2), Math.ceil(width / 2)];
  }
  if (left.length > 0) throw new Error("siblings left over");
  return H(u8(3), u64(count), lp(node));
}

/** Steps 1 to 3. */
function walk(receipt, fingerprint, purpose) {
  const { request, proof, commandPath } = receipt;
  if (receipt.cluster !== fingerprint || receipt.epoch !== 0) throw new Error("another cluster");
  const failed = u8(receipt.failed ? 1 : 0);
  const commandLeaf = H(u8(0), failed, hexLp(receipt.command), hexToBytes(receipt.result));
  const commandRoot = root(commandLeaf, commandPath);
  const target = { application: 0, access: 1 }[request.target];
  const requestLeaf = H(
    u8(2),
    hexLp(request.client),
    hexLp(request.nonce),
    ...[request.openedAt, request.first, target, 0, commandPath.count].map(u64),
    lp(commandRoot),
  );
  if (bytesToHex(root(requestLeaf, receipt.requestPath)) !== proof.resultsRoot) {
    throw new Error("wrong root");
  }
  const message = concatBytes(
    utf8ToBytes(`destiny/1/${purpose}\0`),
    hexLp(receipt.cluster),
    u64(receipt.epoch),
    u64(proof.height),
    hexLp(proof.resultsRoot),
    hexLp(proof.digest),
  );
  return { commandLeaf, commandRoot, requestLeaf, message };
}

/** Gives the signers of a listed receipt, or throws. */
export function checkListed(receipt, fingerprint, { protocol, replicas }) {
  const { message } = walk(receipt, fingerprint, "listed-block");
  const faults = Math.floor((replicas.length - 1) / (/bft$/.test(protocol) ? 3 : 2));
  const { signatures } = receipt.proof;
  if (signatures.length !== faults + 1) throw new Error("wrong count");
  return signatures.map(({ replica, signature }, i) => {
    if (i > 0 && replica <= signatures[i - 1].replica) throw new Error("wrong order");
    const key = hexToBytes(replicas[replica].identityKey);
    if (!ed25519.verify(hexToBytes(signature), message, key)) throw new Error("wrong signature");
    return replica;
  });
}

/** Gives the value of each step in hexadecimal, or throws. */
export function check(receipt, fingerprint, executionKey) {
  const { proof } = receipt;
  const { commandLeaf, commandRoot, requestLeaf, message } = walk(receipt, fingerprint, "block");
  const bls = bls12_381.longSignatures;
  const point = bls.hash(message, "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_");
  if (!bls.verify(hexToBytes(proof.signature), point, hexToBytes(executionKey))) {
    throw new Error("wrong signature");
  }
  const steps = { commandLeaf, commandRoot, requestLeaf, "H(message)": H(message) };
  return Object.fromEntries(
    Object.entries(steps).map(([name, bytes]) => [name, bytesToHex(bytes)]),
  );
}

export function fingerprintOf(file) {
  const { version, protocol, epoch, previous, created, app, rules, replicas, groupKeys, clients } =
    file;
  const F = (items) => bytesToHex(H(utf8ToBytes("destiny/1/cluster\0"), ...items.map(lp)));
  const key = (hex = "") => hexToBytes(hex);
  const four = (keys) => ["execution", "trusted", "fast", "slow"].map((name) => key(keys[name]));
  const lines = [
    ["protocol", protocol],
    ["epoch", `${epoch}`],
    ["replicas", `${replicas.length}`],
    ...Object.entries(rules).map(([name, value]) => [`rules.${name}`, `${value}`]),
    ["replicas.identityKey", F(replicas.map(({ identityKey }) => key(identityKey)))],
    ["replicas.signerKey", F(replicas.map(({ signerKey }) => key(signerKey)))],
    ["replicas.publicShares", F(replicas.flatMap(({ publicShares }) => four(publicShares)))],
    ["groupKeys", F(four(groupKeys))],
    ["clients", F(clients.flatMap((c) => [key(c.key), utf8ToBytes(c.name), utf8ToBytes(c.role)]))],
  ];
  if (version > 1) lines.push(["version", `${version}`]);
  if (previous) lines.push(["previous", previous.toLowerCase()]);
  if (created) lines.push(["created", created]);
  if (app)
    lines.push(["app", `${app.name} ${app.version} ${app.hash?.toLowerCase() ?? ""}`.trim()]);
  lines.sort(([a], [b]) => (a < b ? -1 : 1));
  return F(lines.flat().map((text) => utf8ToBytes(text)));
}
