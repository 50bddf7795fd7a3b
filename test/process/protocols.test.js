import assert from "node:assert/strict";
import { test } from "node:test";
import { PROTOCOL_NAMES } from "../../dist/formats/protocols.js";
import { startCluster } from "../support/cluster.js";
import { startLoad } from "../support/load.js";
import { until } from "../support/net.js";

for (const protocol of PROTOCOL_NAMES) {
  test(`${protocol} keeps an exact count through SIGKILL of its primary, then of all`, async (t) => {
    // So that one cluster has real shares from ThreshSign combined, as a large one would.
    const rules = protocol === "linear-hybster" ? { listedVotesMax: 0 } : {};
    const cluster = await startCluster(t, { protocol, rules });
    const load = await startLoad(cluster);
    await load.progress();

    const { primary } = await cluster.report(1);
    const survivor = cluster.replicas.find(({ id }) => id !== primary);
    if (protocol.endsWith("sbft")) {
      await until("a slot takes the fast path", () => survivor.steps("fast-path"));
    }
    await cluster.replicas[primary].kill();
    await load.progress();
    assert.notEqual((await cluster.report(survivor.id)).primary, primary);
    if (protocol.endsWith("sbft")) {
      const paths = () => Promise.all([survivor.steps("fast-path"), survivor.steps("slow-path")]);
      const [fastBefore, slowBefore] = await paths();
      await load.progress();
      const [fast, slow] = await paths();
      assert.ok(fast === fastBefore && slow > slowBefore, "with one down, only the slow path");
    }

    await cluster.killAll();
    await cluster.start();
    await load.progress();
    await load.finish();
  });
}
