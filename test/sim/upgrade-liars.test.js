// One liar can hold up an upgrade, but cannot have new code run a block that the old code proved.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { lastOldBlock } from "../../dist/core/history/boundary.js";
import { upgradeBytes } from "../../dist/core/history/code.js";
import { snapshotBytes } from "../../dist/core/rules/manifest.js";
import { events, TIMEOUT_MS } from "./scenarios/story.js";
import { failures, FIRST, heightOf, SECOND, startWith, stop, used } from "./support/upgrading.js";

const LIAR = 1;
const NO_SHARE = new Uint8Array(0);

/** A used cluster whose liar changes each Status by `lies.sent` and `lies.heard`, once they are set. */
function withLiar(protocol, options) {
  const lies = {};
  const behaviour = {
    name: "lying about an upgrade",
    create({ acted }) {
      const by = (lie) => (peer, message) => {
        if (message.body.$case !== "status" || !lies[lie]) return message;
        acted();
        const status = message.body.value;
        return { body: { $case: "status", value: { ...status, ...lies[lie](status, peer) } } };
      };
      return { outgoing: by("sent"), incoming: by("heard") };
    },
  };
  return { lies, ...used(protocol, { ...options, byzantine: { [LIAR]: [behaviour] } }) };
}

const stoppedAt = (height, more) => ({
  height,
  upgrade: undefined,
  account: { ran: height, voted: height, snapshot: 0, share: NO_SHARE, ...more },
});
const unsigned = ({ account }) => ({ account: account && { ...account, share: NO_SHARE } });
const signNoSnapshot = (sim) =>
  sim.drop(({ from, kind }) => from === LIAR && /^(share|offer)$/.test(kind));
const liarShare = (sim, message) => sim.host(LIAR).crypto.signShare("execution", message);
const upgradeShare = (sim, height) => liarShare(sim, upgradeBytes(sim.host(LIAR).config, height));

for (const protocol of ["destiny", "dqpbft"]) {
  describe(protocol, () => {
    test("a claim to have run what no quorum voted for does not hold up the upgrade", () => {
      const { sim, client, lies } = withLiar(protocol);
      stop(sim, ...sim.ids);
      lies.sent = () => stoppedAt(1e6);
      startWith(sim, SECOND, ...sim.ids);
      assert.equal(sim.finish(client.incr("n"), 10 * TIMEOUT_MS), "4");
    });

    test("nor does it hold up a replica that has run no block", () => {
      const { sim, client, lies } = withLiar(protocol);
      lies.sent = () => stoppedAt(1);
      sim.wipe(2);
      sim.start(2);
      sim.finish(client.incr("n"));
      sim.until("it is back", () => sim.report(2).voting && heightOf(sim, 2) > 0, 10 * TIMEOUT_MS);
    });

    test("a liar cannot hide a block that it has proved together with one other", () => {
      const { sim, client, last, lies } = withLiar(protocol);
      // Only replica 0 and the liar learn that the next block is committed.
      const rest = sim.ids.slice(2);
      const release = sim.drop(
        ({ to, kind, instance }) =>
          rest.includes(to) &&
          (sim.quorum === 2 || (instance === sim.ordering && /^commit/.test(kind))),
      );
      sim.finish(client.incr("n"));
      for (const id of rest) assert.equal(heightOf(sim, id), last);
      stop(sim, ...sim.ids);
      release();

      lies.sent = () => stoppedAt(last);
      signNoSnapshot(sim);
      startWith(sim, SECOND, ...sim.ids);
      sim.until("the upgrade is refused", () => failures(sim, rest).every(Boolean));
      assert.deepEqual(failures(sim, rest)[0].facts.replicas, [0]);
    });
  });
}

test("a claim that is proved stands, though a quorum denies having voted for it", () => {
  const accounts = new Map(
    [9, 9, 8, 8, 8].map((ran, id) => [id, { ran, voted: ran, graceOver: true }]),
  );
  const survey = { replicas: 5, faults: 2, quorum: 3, accounts, graceOver: true };
  assert.equal(lastOldBlock({ ...survey, committed: 9 }), 9);
  assert.equal(lastOldBlock({ ...survey, committed: 8 }), 8);
});

test("a true claim that comes just in time gets its time to be proved", () => {
  const { sim, client, lies } = withLiar("destiny", { paths: () => ({ latencyMs: 150 }) });
  sim.run(2 * TIMEOUT_MS);
  const last = heightOf(sim, 2);
  stop(sim, 2);
  sim.finish(client.incr("n"));
  stop(sim, 0, LIAR);

  // The liar signs all that replica 2 needs to go on from where it stopped.
  const stopDropping = sim.drop(({ from, kind }) => from === LIAR && kind !== "status");
  lies.sent = () => stoppedAt(last, { snapshot: last, share: upgradeShare(sim, last) });
  startWith(sim, SECOND, LIAR, 2);
  sim.run(500);
  const share = liarShare(sim, snapshotBytes(sim.domain, sim.probe(2).writtenSnapshot(last)));
  const body = { $case: "share", value: { height: last, share, asking: false } };
  sim.post.forward({
    from: LIAR,
    to: 2,
    message: { body: { $case: "snapshot", value: { body } } },
  });
  sim.run(3.9 * TIMEOUT_MS);
  assert.equal(sim.report(2).snapshotHeight, last);

  startWith(sim, SECOND, 0);
  sim.until("replica 2 refuses", () => sim.host(2).failure);
  stopDropping();
  assert.deepEqual(sim.host(2).failure.facts.replicas, [0]);
});

test("a certificate that a liar has kept from an upgrade that was given up starts no block", () => {
  const { sim, client, lies } = withLiar("destiny");
  sim.run(TIMEOUT_MS);
  const height = heightOf(sim, 0);
  stop(sim, ...sim.ids);
  let share = NO_SHARE;
  lies.sent = unsigned;
  lies.heard = (status, from) => {
    if (from === 0 && status.account) share = status.account.share;
    return unsigned(status);
  };
  sim.host(2).extraSyncMs = 400;
  startWith(sim, SECOND, ...sim.ids);
  sim.until("replica 0 signs", () => share.length > 0);
  const signature = sim.host(LIAR).crypto.combine("execution", [
    { replica: 0, share },
    { replica: LIAR, share: upgradeShare(sim, height) },
  ]);
  stop(sim, ...sim.ids);

  sim.host(2).extraSyncMs = 0;
  lies.sent = lies.heard = undefined;
  startWith(sim, FIRST, ...sim.ids);
  sim.run(2 * TIMEOUT_MS);
  stop(sim, 2);
  sim.finish(client.incr("n"));
  stop(sim, 0, LIAR);

  lies.sent = () => ({ account: undefined, upgrade: { height, signature } });
  signNoSnapshot(sim);
  const news = events(sim, ({ kind }) => /^(upgraded|block|rejected)$/.test(kind));
  startWith(sim, SECOND, ...sim.ids);
  sim.run(15 * TIMEOUT_MS);
  assert.deepEqual(news, []);
});

test("a forged certificate starts no block", () => {
  const { sim, client, lies } = withLiar("destiny");
  const rejections = events(sim, ({ reason }) => reason === "bad-upgrade-certificate");
  stop(sim, ...sim.ids);
  lies.sent = () => ({ upgrade: { height: 1000, signature: new Uint8Array(96) } });
  startWith(sim, SECOND, ...sim.ids);
  assert.equal(sim.finish(client.incr("n"), 10 * TIMEOUT_MS), "4");
  assert.ok(rejections.length > 0);
});

test("a liar that holds up an upgrade is named, and the others go on once it is cut off", () => {
  const { sim, client, last, lies } = withLiar("dqpbft");
  const release = sim.drop(
    ({ instance, kind }) => instance === sim.ordering && /^commit/.test(kind),
  );
  const call = client.incr("n");
  sim.run(50);
  stop(sim, ...sim.ids);
  release();

  const correct = sim.ids.filter((id) => id !== LIAR);
  lies.sent = () => stoppedAt(last + 1, { snapshot: last + 1 });
  startWith(sim, SECOND, ...sim.ids);
  sim.run(15 * TIMEOUT_MS);
  assert.deepEqual(sim.host(0).core.upgradeWait().replicas, [LIAR]);

  sim.kill(LIAR);
  sim.until("they refuse", () => failures(sim, correct).every(Boolean));
  sim.start(...correct);
  assert.equal(sim.finish(call), "4");
});
