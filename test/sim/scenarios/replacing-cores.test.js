// A member stops its core and starts another, in one process and on the same open stores.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Member } from "../../../dist/core/member.js";
import { inject } from "../../support/faults.js";
import {
  assertVotes,
  cluster,
  events,
  isProposal,
  isVote,
  Load,
  story,
  untilSent,
} from "./story.js";

/** Every way in which a core can act. Those that only read are left out. */
const EFFECTS = {
  network: ["send", "broadcast", "reply"],
  journal: ["append", "appendPayload", "trim"],
  signer: ["share", "continue", "observe"],
  state: ["apply"],
  snapshots: ["writeChunk", "saveCertificates", "sweep"],
  clock: ["after"],
};

/** The object, with some of its methods replaced. The others still run on the original. */
function overlay(object, methods) {
  return new Proxy(object, {
    get: (_, name) =>
      methods[name] ??
      (typeof object[name] === "function" ? object[name].bind(object) : object[name]),
  });
}

/** What one core does to its host's ports, outside the fence. */
class Life {
  stopped = false;
  /** What it did after it was stopped. */
  late = [];
  /** The views and staged states that it holds, and its calls to storage that have not ended. */
  open = new Set();

  constructor(ports, onCall) {
    this.onCall = onCall;
    this.ports = { ...ports };
    for (const [port, names] of Object.entries(EFFECTS)) {
      if (ports[port]) this.ports[port] = this.#noting(ports[port], names);
    }
    const { state, log } = ports.snapshots;
    const stageSnapshot = (manifest, done) =>
      this.#call(
        "stage",
        (end) => log.stageSnapshot(manifest, end),
        (staged) => done(this.#staged(staged)),
      );
    const whole = {
      flush: (done) => this.#call("flush", (end) => state.flush(end), done),
      freeze: (done) =>
        this.#call(
          "freeze",
          (end) => state.freeze(end),
          (view) => done(this.#view(view)),
        ),
      stage: (done) =>
        this.#call(
          "stage",
          (end) => state.stage(end),
          (staged) => done(this.#staged(staged)),
        ),
    };
    const store = this.ports.snapshots;
    const slow =
      (name) =>
      (...args) =>
        this.#call(name, (end) => store[name](...args.slice(0, -1), end), args.at(-1));
    this.ports.snapshots = overlay(store, {
      state: overlay(state, whole),
      log: log && overlay(log, { stageSnapshot }),
      writeChunk: slow("writeChunk"),
      saveCertificates: slow("saveCertificates"),
    });
  }

  #noting(port, names) {
    const noted =
      (name) =>
      (...args) => {
        if (this.stopped) this.late.push(name);
        return port[name](...args);
      };
    return overlay(port, Object.fromEntries(names.map((name) => [name, noted(name)])));
  }

  #call(name, begin, done) {
    const call = { name };
    this.open.add(call);
    this.onCall(name);
    begin((...results) => {
      this.open.delete(call);
      done(...results);
    });
  }

  #view(view) {
    const held = { name: "a view" };
    this.open.add(held);
    return {
      scan: (range, done) => this.#call("scan", (end) => view.scan(range, end), done),
      close: () => {
        assert.ok(this.open.delete(held), "a view is closed once");
        view.close();
      },
    };
  }

  #staged(staged) {
    const held = { name: "a staged state" };
    this.open.add(held);
    const ending = (how) => (done) => {
      assert.ok(this.open.delete(held), "a staged state ends once");
      this.#call(how, (end) => staged[how](end), done);
    };
    return {
      write: (rows, done) => this.#call("write", (end) => staged.write(rows, end), done),
      commit: ending("commit"),
      abort: ending("abort"),
    };
  }
}

/** Watches the cores that replica `id` starts from now on. `onCall` hears of each call to storage. */
function watchLives(t, id, onCall = () => {}) {
  const lives = [];
  const current = new Map();
  const { start, stop } = Member.prototype;
  t.mock.method(Member.prototype, "start", function (how) {
    if (how.config.id !== id) return start.call(this, how);
    const left = [...(current.get(this)?.open ?? [])].map(({ name }) => name);
    assert.deepEqual(left, [], "the next core starts on idle storage, with nothing held");
    const life = new Life(how.ports, onCall);
    lives.push(life);
    current.set(this, life);
    return start.call(this, { ...how, ports: life.ports });
  });
  t.mock.method(Member.prototype, "stop", function (released) {
    if (current.has(this)) current.get(this).stopped = true;
    stop.call(this, released);
  });
  return lives;
}

function replace(sim, ...ids) {
  const old = ids.map((id) => sim.host(id).core);
  sim.replaceCores(...ids);
  sim.until("new cores run", () =>
    ids.every((id, i) => ![undefined, old[i]].includes(sim.host(id).core)),
  );
}

function assertSilentOnceStopped(lives, stops) {
  assert.equal(lives.filter(({ stopped }) => stopped).length, stops);
  assert.deepEqual(
    lives.flatMap(({ late }) => late),
    [],
  );
}

story("cores are replaced at any moment of a write, and service goes on", (protocol, t) => {
  const lives = watchLives(t, 0);
  const sim = cluster(protocol, { syncMsMax: 4, log: { segmentBytes: 3000 } });
  const load = new Load(sim, { pauseMs: 100 });
  const proposed = events(sim, ({ kind }) => kind === "proposed");
  for (let round = 0; round < 6; round++) {
    proposed.length = 0;
    sim.until("a leader proposes", () => proposed.length > 0);
    // Before the entry is synced, while it is signed, and while votes are on their way.
    sim.run(2.5 * round);
    replace(sim, ...(round % 2 === 0 ? [0] : sim.ids));
    load.progress();
  }
  untilSent(sim, "a proposal", isProposal);
  replace(sim, 0);
  untilSent(sim, "its vote", (sent) => sent.from === 1 && isVote(sent));
  replace(sim, 1);
  assertVotes(sim, 0, load);
  load.check();
  assertSilentOnceStopped(lives, 7);
});

story("cores are replaced at each step of a view change, and it ends", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim, { homes: [1], pauseMs: 300 });
  load.progress();
  sim.kill(0);
  for (const step of ["wishes", "viewChange", "newView"]) {
    replace(sim, untilSent(sim, step, ({ kind }) => kind === step).from);
  }
  load.progress();
  assert.notEqual(sim.report(1).primary, 0);
  load.check();
});

/** Replaces replica 2's core during the first of each of these calls to storage, in turn. */
function replaceDuring(t, calls) {
  const plan = {
    sim: undefined,
    left: calls.map((name) => ({ name, fired: inject(`a stop in ${name}`) })),
  };
  const lives = watchLives(t, 2, (name) => {
    const { sim, left } = plan;
    if (!sim || name !== left[0]?.name || plan.stopping) return;
    plan.stopping = true;
    const life = lives.at(-1);
    // A core is stopped between events. This one comes before the call's own ending.
    sim.scheduler.after(0, () => {
      plan.stopping = false;
      if (life.stopped || ![...life.open].some((call) => call.name === name)) return;
      left.shift().fired();
      sim.replaceCores(2);
    });
  });
  return {
    lives,
    run(sim) {
      plan.sim = sim;
      sim.until("every stop has struck", () => plan.left.length === 0 && sim.host(2).core, 20_000);
    },
  };
}

const SNAPSHOTS = {
  rules: { snapshotLogBytes: 16_000, checkpointInterval: 4 },
  log: { segmentBytes: 3000 },
};

/** The versions differ in storage alone, so one protocol is enough for the first. */
function storyOfVersions(title, tell) {
  story(title, (protocol, t) => tell(protocol, t, 2));
  test(`version 1: ${title}`, (t) => tell("destiny", t, 1));
}

storyOfVersions(
  "a core is replaced at each step of writing a snapshot, and leaves nothing open",
  (protocol, t, version) => {
    const capture = version === 1 ? ["freeze", "scan"] : ["flush"];
    const steps = [...capture, "writeChunk", "saveCertificates"];
    const { lives, run } = replaceDuring(t, steps);
    const sim = cluster(protocol, { ...SNAPSHOTS, version });
    const load = new Load(sim, { pauseMs: 50 });
    run(sim);
    const { height } = sim.report(2);
    sim.until("it makes a later snapshot", () => sim.report(2).snapshotHeight > height);
    assertVotes(sim, 2, load);
    load.check();
    assertSilentOnceStopped(lives, steps.length);
  },
);

storyOfVersions(
  "a core is replaced at each step of installing a state, and leaves nothing open",
  (protocol, t, version) => {
    const steps = ["writeChunk", "stage", "write", "commit"];
    const { lives, run } = replaceDuring(t, steps);
    const sim = cluster(protocol, { ...SNAPSHOTS, version });
    const load = new Load(sim, { pauseMs: 50 });
    sim.wipe(2);
    sim.until("the log is trimmed", () => sim.counts.of("log-trimmed") >= sim.live().length);
    sim.start(2);
    run(sim);
    sim.until("it rejoins", () => sim.report(2).voting);
    assertVotes(sim, 2, load);
    load.check();
    assertSilentOnceStopped(lives, 1 + steps.length);
  },
);

test("a member runs one core at a time, and tells the next which links are up", () => {
  const sim = cluster("pbft");
  sim.kill(3);
  sim.run(100);
  assert.throws(() => sim.host(0).member.start({}), /one core at a time/);
  replace(sim, 0);
  assert.deepEqual(sim.report(0).heard, [1, 2]);
});

test("a member that is stopped while it releases a core starts no other", () => {
  const sim = cluster("destiny");
  const host = sim.host(1);
  sim.replaceCores(1);
  host.tell((member) => member.stop());
  sim.run(1000);
  assert.equal(host.core, undefined);
  assert.equal(host.failure, undefined);
});
