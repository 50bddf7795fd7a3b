/** What a client leaves behind when it closes, or is turned away. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { encode } from "../../dist/formats/codec.js";
import { NoticeCode } from "../../dist/formats/generated/client.js";
import { Batch } from "../../dist/formats/generated/entry.js";
import { KIB } from "../../dist/formats/limits.js";
import { storedRows } from "../../dist/tools/sim/checkers/stored-state.js";
import { simulate } from "../support/simulate.js";

for (const protocol of ["destiny", "linear-hybster"]) {
  test(`short-lived readers leave no results behind under ${protocol}`, () => {
    const sim = simulate({ protocol, replicas: 3 });
    sim.finish(sim.client().put("config", "x".repeat(32 * KIB)));
    for (let i = 0; i < 20; i++) {
      const reader = sim.client();
      sim.finish(reader.get("config"));
      reader.session.close();
    }
    sim.run(200);
    sim.host(1).tell(() => sim.host(1).stores.state.flush(() => {}));
    sim.run(200);
    const large = [...storedRows(sim.host(1)).values()].filter(({ length }) => length > KIB);
    assert.equal(large.length, 1);
  });
}

for (const name of ["BUSY", "INVALID", "UNAUTHORIZED"]) {
  test(`a request that a replica calls ${name} and then proposes was never "not run"`, () => {
    const sim = simulate({ protocol: "destiny", replicas: 3, byzantine: { 0: [] } });
    const client = sim.client({ home: 0 });
    sim.finish(client.get("x"));
    let kept;
    // The other replicas seem to agree, which is what makes a client give up.
    client.intercept = (replica, { body }) => {
      if (body.$case !== "submit") return true;
      kept ??= body.value.request;
      const value = { request: sim.keys.hash(body.value.request.body), detail: "" };
      const notice = {
        $case: "notice",
        value: { ...value, code: NoticeCode[`NOTICE_CODE_${name}`] },
      };
      sim.scheduler.after(1, () => client.session.onMessage(replica, { body: notice }));
      return true;
    };
    client.timeoutMs = 3000;
    const call = client.put("x", "ran");
    sim.until("the call ends", () => call.done);
    sim.probe(0).propose(0, encode(Batch, { requests: [kept] }));
    sim.run(200);
    const read = sim.client({ home: 1 }).get("x");
    sim.finish(read);
    assert.deepEqual([call.error.outcome, read.value], ["unknown", "ran"]);
  });
}
