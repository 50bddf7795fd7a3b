/** Writes down an exchange for a person to read. Messages have their names on the wire. */
import { innermost } from "../../../dist/tools/sim/network.js";

/** Heartbeats, pings, and what only helps a replica or a client that has missed something. */
const NOISE = new Set(["status", "viewProof", "ask", "notice", "chunkQuery", "chunk"]);

const slot = ({ view, position }) => `view ${view}, position ${position}`;
const signedBy = (ids) => (ids.length > 0 ? `, signed by ${replicas(ids)}` : "");
const replicas = (ids) => [...new Set(ids.map((id) => `r${id}`))].sort().join(" ");

function certified({ certificate, headers }) {
  const beyond = headers.length > 0 ? ` and ${headers.length} headers` : "";
  return `certified tip at ${slot(certificate)}${beyond}`;
}

/** What is shown of each kind of message. Any other kind is shown by its name alone. */
const DETAILS = {
  submit: ({ urgent }) => (urgent ? "urgent" : ""),
  prePrepare: ({ header }) => slot(header),
  prepare: (value) => slot(value.header ?? value),
  commit: slot,
  commitSig: slot,
  startSig: slot,
  commitShare: slot,
  acceptShares: ({ claim }) => slot(claim),
  proof: ({ claim, fast }) => `${slot(claim)}, ${fast ? "fast" : "slow"} path`,
  certificate: (value) =>
    `${value.start ? "start" : "commit"} of ${slot(value)}${signedBy(value.signers)}`,
  wishes: ({ views }) => `view ${views.join()}`,
  viewChange: ({ promise, certifiedTip, report }) =>
    promise
      ? `promise for view ${promise.view}, ${certified(certifiedTip)}`
      : `report for view ${report.view}`,
  newView: ({ view, promises, certifiedTip, reports }) =>
    promises
      ? `view ${view}, promises of ${replicas(promises.map(({ issuer }) => issuer))}, ` +
        certified(certifiedTip)
      : `view ${view}, reports of ${replicas(reports.map(({ sender }) => sender))}`,
  execSig: ({ height }) => `block ${height}`,
  execProof: ({ height }) => `block ${height}`,
  reply: ({ proof }) => `the result, with the proof of block ${proof.height}`,
};

function deed({ kind, step, position, view, leader, height }) {
  if (kind === "proposed" || kind === "committed") return `${kind} position ${position}`;
  if (kind === "block") return `executed block ${height}`;
  if (kind === "view") return `entered view ${view}, led by r${leader}`;
  if (step === "view-started") return "started the new view";
  if (step === "wish") return "gave up waiting for the leader";
}

export class Transcript {
  #entries = [];
  #said = new Set();

  /** Notes all that the replicas and this client say and do from now on. */
  constructor(sim, client) {
    this.sim = sim;
    this.startMs = sim.nowMs;
    sim.tap(({ from, to, instance, message }) => {
      this.#message(`r${from}`, `r${to}`, message, instance);
    });
    client.tap = (to, message) => this.#message("client", `r${to}`, message);
    client.tapReply = (from, message) => this.#message(`r${from}`, "client", message);
    sim.listen((id, event) => {
      const text = deed(event);
      if (text) this.note(`r${id}`, text, [event.instance]);
    });
  }

  note(who, what, instances = [], to = undefined) {
    const text = this.#column(instances) + what;
    const atMs = (this.sim.nowMs - this.startMs).toFixed(1);
    const same = this.#entries.find((e) => e.atMs === atMs && e.who === who && e.text === text);
    if (same && to) same.to.push(to);
    else this.#entries.push({ atMs, who, text, to: to ? [to] : [] });
  }

  /** Replicas that do the same thing at the same moment share a line. */
  toString() {
    const lines = new Map();
    for (const { atMs, who, text, to } of this.#entries) {
      const everyone = to.length === this.sim.replicas - (who === "client" ? 0 : 1);
      const target = to.length === 0 ? "" : ` -> ${everyone ? "all" : to.sort().join(" ")}`;
      const key = `${atMs} ${target} ${text}`;
      if (!lines.has(key)) lines.set(key, { atMs, who: [], target, text });
      lines.get(key).who.push(who);
    }
    const row = (time, who, what) => `${time.padStart(6)}  ${who.padEnd(20)}${what}\n`;
    const rows = Array.from(lines.values(), ({ atMs, who, target, text }) =>
      row(atMs, who.sort().join(" ") + target, text),
    );
    return row("ms", "who", this.sim.ordering > 0 ? "in  what" : "what") + rows.join("");
  }

  #message(from, to, message, instance) {
    const { $case: kind, value } = innermost(message);
    if (NOISE.has(kind)) return;
    const details = DETAILS[kind]?.(value);
    const text = details ? `${kind}(${details})` : kind;
    const instances = kind === "wishes" ? value.instances : [instance];
    const line = `${from} ${to} ${instances} ${text}`;
    if (!this.#said.has(line)) this.note(from, text, instances, to);
    this.#said.add(line);
  }

  /** A single-primary protocol has one instance, which needs no name. */
  #column(instances) {
    const { ordering } = this.sim;
    if (ordering === 0) return "";
    const name = (id) => (id === undefined ? "" : id === ordering ? "O" : `D${id}`);
    return instances.map(name).join().padEnd(4);
  }
}
