import { combinesVotes } from "../../../dist/core/consensus/hybster/certifier.js";
import { startClaim, voteClaim } from "../../../dist/core/consensus/hybster/claims.js";
import { hybsterType } from "../../../dist/core/consensus/hybster/hybster.js";
import { PROTOCOLS } from "../../../dist/formats/protocols.js";
import { signedBytes } from "../../../dist/formats/signed-bytes.js";
import { HybsterForger, hybsterIn } from "../../../dist/tools/sim/adversaries/hybster-forger.js";
import { simulate } from "../../support/simulate.js";

const ANSWER_MS = 200;
const same = (a, b) => Buffer.compare(a, b) === 0;

/**
 * Replica 0 of three, played by a script that has its keys and its ThreshSign's interface. It leads
 * views 0, 3, 6 and so on of the ordering instance. Replicas 1 and 2 cannot hear each other, and it
 * makes a quorum with either. A step that a correct replica refuses leaves the later ones harmless.
 */
export class Traitor {
  /** Why correct replicas rejected what it sent. */
  rejections = [];
  #entries = [];

  /** Every replica runs `safety`, which are Hybster's rules or weaker ones, inside `wrap`. */
  constructor(protocol, rules, safety, wrap = (type) => type) {
    const linear = PROTOCOLS[protocol].instance === "linear-hybster";
    const instanceType = wrap(hybsterType({ linear }, safety));
    const byzantine = { 0: [] };
    const sim = (this.sim = simulate({ protocol, replicas: 3, rules, instanceType, byzantine }));
    this.safety = safety;
    sim.run(ANSWER_MS);
    this.puppet = sim.puppet(0);
    this.combines = combinesVotes(linear, this.puppet);
    this.forger = new HybsterForger(this.puppet, sim.ordering);
    this.genesis = this.forger.genesis();
    sim.kill(0);
    sim.partition([1], [2]);
    this.heard = sim.record(({ to, instance }) => to === 0 && instance === sim.ordering);
    sim.tap((envelope) => this.#serve(envelope));
    sim.listen((_, event) => event.kind === "rejected" && this.rejections.push(event.reason));
  }

  committed(id) {
    return this.sim.report(id).instances[this.sim.ordering].committed;
  }

  /** A header that ThreshSign has not seen. */
  unsigned(view, parent, text) {
    const payload = Buffer.from(text);
    const header = { ...this.forger.unsigned(view, parent, payload), payload };
    this.#entries.push(header);
    return header;
  }

  header(view, parent, text) {
    const header = this.unsigned(view, parent, text);
    return { ...header, ...this.#vote(false, header) };
  }

  /** Headers that claim to follow the empty log. */
  certifiedTip(...headers) {
    return { certificate: this.genesis, headers };
  }

  /** With a quorum of two, a follower that accepts this commits it. */
  propose(to, header) {
    this.#send(to, "prepare", { header, payload: header.payload });
  }

  promise(view) {
    return this.#await((done) => this.forger.promise(view, done));
  }

  /** Seconds each wish of these replicas until they reach the view. Gives their promises. */
  promisesOf(ids, view) {
    const { sim, puppet } = this;
    const signature = puppet.crypto.sign(signedBytes(puppet.domain, "wishes", sim.ordering, view));
    const value = { sender: 0, instances: [sim.ordering], views: [view], signature };
    const promises = () =>
      ids.map((id) => this.#last(id, "viewChange", (v) => v.promise.view === view)?.promise);
    for (const endMs = sim.nowMs + 100_000; !promises().every(Boolean); sim.run(ANSWER_MS)) {
      if (sim.nowMs > endMs) throw new Error(`No promises for view ${view}\n${sim.overview()}`);
      for (const id of ids) puppet.send(id, { body: { $case: "wishes", value } });
    }
    return promises();
  }

  /** Sends a NewView, and makes a start certificate of the answer and its own START share. */
  newView(to, view, promises, certifiedTip) {
    this.#send(to, "newView", { view, promises, certifiedTip });
    const theirs = this.#last(to, "startSig", (vote) => vote.view === view);
    const tip = { ...(certifiedTip.headers.at(-1) ?? certifiedTip.certificate), view };
    const own = this.#vote(true, tip);
    return this.forger.certificate(true, tip, [
      [0, own],
      [to, theirs ?? own],
    ]);
  }

  start(to, certificate) {
    this.#send(to, "certificate", certificate);
  }

  /** Starts a view with one replica, and casts the vote that commits the inherited log. */
  takeOver(to, view, promises, certifiedTip) {
    const certificate = this.newView(to, view, promises, certifiedTip);
    this.start(to, certificate);
    this.#send(to, "commitSig", this.#vote(false, certificate));
  }

  /** Asks for the claim that the code under test expects. A refusal gives a worthless vote. */
  #vote(start, { view, position, hash }) {
    const { puppet, sim, safety } = this;
    const tip = { view, position, hash };
    const claim = start
      ? startClaim(puppet.crypto.hash, sim.ordering, tip, safety.startValue(tip))
      : voteClaim(sim.ordering, tip);
    const result = this.#await((done) => puppet.signer.share(claim, this.combines, done));
    const { share, attestation } =
      typeof result === "string" ? this.forger.unsigned(view, tip, hash) : result;
    return { ...tip, share, attestation };
  }

  #await(ask) {
    let answer;
    ask((result) => (answer = result));
    this.sim.until("ThreshSign answers", () => answer !== undefined);
    return answer;
  }

  #send(to, $case, value) {
    this.puppet.send(to, this.forger.message({ $case, value }));
    this.sim.run(ANSWER_MS);
  }

  #last(id, wanted, matches) {
    return this.heard
      .filter(({ from, kind }) => from === id && kind === wanted)
      .map(({ message }) => hybsterIn(message).body.value)
      .findLast(matches);
  }

  /** Serves every entry that it has made up. */
  #serve({ from, to, kind, instance, message }) {
    if (to !== 0 || !/^(entries|payloads)Query$/.test(kind)) return;
    const query = message.body.value.body.value;
    const find = (field, bytes) => this.#entries.find((entry) => same(entry[field], bytes));
    const answer = ($case, value) =>
      this.puppet.send(from, {
        body: { $case: "instance", value: { instance, body: { $case, value } } },
      });
    if (kind === "payloadsQuery") {
      answer("payloads", {
        payloads: query.digests.flatMap((d) => find("digest", d)?.payload ?? []),
      });
      return;
    }
    const entries = { position: query.position, previous: query.hash, digests: [] };
    for (
      let entry;
      entries.digests.length < query.count && (entry = find("hash", entries.previous));
    ) {
      entries.digests.unshift(entry.digest);
      entries.previous = entry.previous;
    }
    answer("entries", entries);
  }
}
