// Runs a log through a build's core, and gathers what its ports saw of each block.
import assert from "node:assert/strict";
import { fieldsOf, hex, sha256, signedBytes } from "./bytes.js";
import { Host } from "./host.js";
import { scriptedApp } from "./scripted-app.js";

/** By their numbers on the wire. */
const OUTCOMES = ["ran", "retry", "expired", "unauthorized", "released"];
/** Not the primary, which would propose. */
const REPLICA = 1;

/** Files what the host hears under the block that it belongs to. */
class Listener {
  #blocks = new Map();
  #applied = 0;

  constructor(fingerprint, readChunk) {
    this.fingerprint = fingerprint;
    this.readChunk = readChunk;
  }

  /** Gives up a block, if it has run. */
  take(height) {
    const block = this.#blocks.get(height);
    if (!block?.digest) return undefined;
    this.#blocks.delete(height);
    // Whether a replica signs an old block is its own affair. What it signs is not.
    const { signed, resultsRoot, digest } = block;
    const statement = signedBytes(this.fingerprint, "block", height, resultsRoot, digest);
    if (signed) assert.equal(hex(signed), hex(statement), `the statement of block ${height}`);
    return block;
  }

  onEvent(event) {
    if (event.kind === "request") {
      const { height, request, outcome, fresh } = event;
      const results = event.results.map((result) => Buffer.from(result));
      this.#block(height).answers.push({ request, outcome: OUTCOMES[outcome], fresh, results });
    } else if (event.kind === "block") {
      const { height, digest, resultsRoot, commands } = event;
      Object.assign(this.#block(height), { digest, resultsRoot, commands });
    }
  }

  /** `streams` are those of the state's log, in version 2. */
  onWrites(writes, streams) {
    Object.assign(this.#block(++this.#applied), { writes, streams });
  }

  /** Each statement is a purpose, the cluster, a height and then 32-byte hashes. */
  onSigned(statement) {
    const bytes = Buffer.from(statement);
    const purpose = ["block", "checkpoint", "snapshot"].find((candidate) => {
      const start = signedBytes(this.fingerprint, candidate);
      return start.equals(bytes.subarray(0, start.length));
    });
    assert.ok(purpose, `the replica signed an unknown statement, ${hex(bytes)}`);
    const height = Number(bytes.readBigUInt64BE(signedBytes(this.fingerprint, purpose).length));
    const block = this.#block(height);
    if (purpose === "block") return void (block.signed = bytes);
    const hash = bytes.subarray(-32);
    assert.equal(hex(bytes), hex(signedBytes(this.fingerprint, purpose, height, hash)));
    block[purpose] = purpose === "snapshot" ? this.#snapshot(hash) : { cursors: hash };
  }

  #snapshot(root) {
    const read = (hash) => {
      const chunk = this.readChunk(hash);
      assert.ok(chunk && sha256(chunk).equals(hash), `chunk ${hex(hash)} is missing or wrong`);
      return chunk;
    };
    const manifest = fieldsOf(read(root));
    const chunkBytes = manifest(5).map((hash) => read(hash).length);
    return { root, bytes: manifest(4)[0], chunkBytes };
  }

  #block(height) {
    if (!this.#blocks.has(height)) this.#blocks.set(height, { height, answers: [] });
    return this.#blocks.get(height);
  }
}

/** Gives the cluster, and its blocks one by one. A block runs only once it is asked for. */
export function replay(build, { clusterFile, app, records, payloads }) {
  const cluster = build.parseCluster(clusterFile);
  const listener = new Listener(cluster.fingerprint, (hash) => host.chunks.get(hex(hash)));
  const host = new Host(build, cluster, payloads, listener);
  const application = { kv: build.kvApp, scripted: scriptedApp }[app];

  function* blocks() {
    build.restart({ id: REPLICA, cluster, app: application, ports: host.ports, records });
    let height = 1;
    while (host.step()) {
      for (let block; (block = listener.take(height)); height++) yield block;
    }
  }
  return { fingerprint: cluster.fingerprint, blocks: blocks() };
}
