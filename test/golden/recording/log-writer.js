// Writes the journal of a replica that has committed a scenario's entries, and keeps its claims.
import assert from "node:assert/strict";
import { concat, message, packFields, sha256, signedBytes, varint } from "../bytes.js";
import { ADMIN, encodeSigned, Session, WRITER } from "./clients.js";
import { clusterFile, usesDqbft } from "./cluster-file.js";
import { access } from "./commands.js";

export const encodeBatch = (requests) => message({ 1: requests.map(encodeSigned) });

export function encodeOrder(slots, assigns = []) {
  const packed = (name) => (slots[0] ? concat(...slots.map((s) => varint(s[name]))) : undefined);
  return message({ 1: packed("instance"), 2: packed("position"), 3: assigns.map(encodeSigned) });
}

export class LogWriter {
  records = [];
  payloads = [];
  /** For each block, the requests that it holds and further checks of it. */
  claims = [];
  #tips = new Map();
  #sessions = 0;

  constructor(build, { app = "scripted", ...settings }) {
    this.app = app;
    this.clusterFile = clusterFile(settings);
    this.fingerprint = build.parseCluster(this.clusterFile).fingerprint;
    this.dqbft = usesDqbft(settings.protocol);
    this.orderInstance = this.dqbft ? this.clusterFile.replicas.length : 0;
  }

  /** The height of the last block written. */
  get height() {
    return this.claims.length;
  }

  session(client = WRITER, openedAt = 0) {
    const nonce = Buffer.alloc(16, "n");
    nonce.writeUInt16BE(++this.#sessions, 14);
    return new Session(this.fingerprint, client, nonce, openedAt);
  }

  /** Adds a block that opens so many of the writer's sessions, and gives them. */
  open(count) {
    const sessions = Array.from({ length: count }, () => this.session());
    this.block(sessions.map((session) => session.request([])));
    return sessions;
  }

  /** Adds a block of one batch. */
  block(requests, payload = encodeBatch(requests)) {
    if (this.dqbft) return this.order([this.slot(0, requests, payload)]);
    this.#commit(0, payload);
    return this.#claim(requests);
  }

  /** Commits a batch in one of DQBFT's dissemination instances. */
  slot(instance, requests, payload = encodeBatch(requests)) {
    return { instance, position: this.#commit(instance, payload), requests };
  }

  /** Adds a DQBFT block that runs these slots. */
  order(slots, payload = encodeOrder(slots)) {
    this.#commit(this.orderInstance, payload);
    return this.#claim(slots.flatMap(({ requests }) => requests));
  }

  /** Adds a block in which the admin asks for a snapshot. */
  snapshot() {
    this.block([this.session(ADMIN).request([access.snapshot()])]);
    return this.check(({ snapshot }) => assert.ok(snapshot, "a snapshot was taken"));
  }

  /** `check` will be given the last block written, once it has run. */
  check(check) {
    this.claims.at(-1).checks.push(check);
    return this;
  }

  #claim(requests) {
    this.claims.push({ requests, checks: [] });
    return this;
  }

  /** Appends a link record, and a mark record that commits it. Gives its position. */
  #commit(instance, payload) {
    const genesis = sha256(signedBytes(this.fingerprint, "genesis", instance));
    const tip = this.#tips.get(instance) ?? { position: 0, hash: genesis };
    const [position, digest] = [tip.position + 1, sha256(payload)];
    const location = this.payloads.push(payload);
    const link = message({ 1: position, 2: tip.hash, 3: digest, 4: location, 5: payload.length });
    const mark = message({ 1: position, 2: position });
    this.records.push(message({ 1: instance, 2: link }), message({ 1: instance, 3: mark }));
    const hash = sha256(packFields("link", [tip.hash, position, digest]));
    this.#tips.set(instance, { position, hash });
    return position;
  }
}
