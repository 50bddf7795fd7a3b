// The fence alone, over ports whose every call waits for the test to end it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Fence } from "../../dist/core/fence.js";

const isCallback = (arg) => typeof arg === "function";

function fenced() {
  const waiting = [];
  const port = (...names) =>
    Object.fromEntries(
      names.map((name) => [name, (...args) => waiting.push({ name, done: args.find(isCallback) })]),
    );
  const view = { ...port("scan"), close() {} };
  const RESULTS = { freeze: view, stage: port("write", "commit", "abort") };
  const fence = new Fence({
    ...port("offload"),
    clock: port("after"),
    journal: port("sync"),
    state: port("scan", "apply"),
    signer: port("share", "continue", "observe"),
    snapshots: {
      ...port("saveCertificates", "writeChunk"),
      state: port("flush", "freeze", "stage"),
    },
  });
  /** Ends the oldest call. */
  const end = () => {
    const { name, done } = waiting.shift();
    done(RESULTS[name]);
  };
  return { fence, waiting, end };
}

/** Every call that takes a callback. Those that need a view or a staged state first get one. */
const CALLS = {
  after: ({ clock }, done) => clock.after(1, done),
  sync: ({ journal }, done) => journal.sync(done),
  offload: (ports, done) => ports.offload({}, done),
  share: ({ signer }, done) => signer.share({}, true, done),
  continue: ({ signer }, done) => signer.continue({}, done),
  observe: ({ signer }, done) => signer.observe({}, {}, done),
  scan: ({ state }, done) => state.scan({}, done),
  apply: ({ state }, done) => state.apply(new Map(), done),
  saveCertificates: ({ snapshots }, done) => snapshots.saveCertificates([], done),
  writeChunk: ({ snapshots }, done) => snapshots.writeChunk("hash", "data", done),
  flush: ({ snapshots }, done) => snapshots.state.flush(done),
  freeze: ({ snapshots }, done) => snapshots.state.freeze(done),
  stage: ({ snapshots }, done) => snapshots.state.stage(done),
  "a view's scan": ({ snapshots }, done) => snapshots.state.freeze((view) => view.scan({}, done)),
  "a staged write": ({ snapshots }, done) => snapshots.state.stage((s) => s.write([], done)),
  "a staged commit": ({ snapshots }, done) => snapshots.state.stage((s) => s.commit(done)),
  "a staged abort": ({ snapshots }, done) => snapshots.state.stage((s) => s.abort(done)),
};

test("every callback reaches the core while the fence is open, and none once it is shut", () => {
  for (const [name, call] of Object.entries(CALLS)) {
    for (const shut of [false, true]) {
      const { fence, end } = fenced();
      let reached = false;
      call(fence.ports, () => (reached = true));
      if (name.startsWith("a ")) end();
      if (shut) fence.close();
      end();
      assert.equal(reached, !shut, name);
    }
  }
});

test("a release waits for storage, then drops the staged state, then syncs the journal", () => {
  const { fence, waiting, end } = fenced();
  CALLS.apply(fence.ports, assert.fail);
  CALLS.stage(fence.ports, assert.fail);
  fence.close();
  const steps = [];
  fence.release(() => steps.push(`released with ${waiting.length} calls waiting`));
  while (waiting.length > 0) {
    steps.push(`${waiting[0].name} of ${waiting.length}`);
    end();
  }
  assert.deepEqual(steps, [
    "apply of 2",
    "stage of 1",
    "abort of 1",
    "sync of 1",
    "released with 0 calls waiting",
  ]);
});
