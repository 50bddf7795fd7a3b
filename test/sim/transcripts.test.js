// A few exchanges, kept as text in transcripts/ so that a change of protocol shows as a diff.
// `REWRITE_TRANSCRIPTS=1 npm test -- transcripts` writes them again.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { cluster, isDqbft } from "./scenarios/story.js";
import { Transcript } from "./support/transcript.js";

const LATENCY_MS = 10;

const EXCHANGES = {
  write: {
    title: "one write",
    play: (sim, client) => sim.finish(client.put("colour", "blue")),
  },
  "view-change": {
    title: "the leader is killed, and a write waits for one view change",
    play(sim, client, transcript) {
      sim.kill(0);
      transcript.note("r0", "was killed");
      sim.finish(client.put("colour", "blue"));
      assert.equal(sim.report(1).instances[sim.ordering].view, 1);
    },
  },
};

function heading(sim, title) {
  const cast = isDqbft(sim)
    ? "r0 leads O, the ordering instance. r1 leads D1, its own, and coordinates the client."
    : "r0 leads view 0.";
  return [
    `${sim.protocol}, ${sim.replicas} replicas: ${title}.`,
    cast,
    `The client's session is open already. A message takes ${LATENCY_MS} ms, and is shown as it leaves.`,
    "Heartbeats, notices to the client and messages that are sent again are left out.",
  ].join("\n");
}

for (const protocol of ["destiny", "pbft", "sbft"]) {
  for (const [name, { title, play }] of Object.entries(EXCHANGES)) {
    test(`${protocol}: ${title}`, () => {
      // Every disk and processor is equally quick, so that replicas act in step.
      const sim = cluster(protocol, { syncMsMax: 0.1, offloadMsMax: 0 });
      sim.links.weather.latencyMs = LATENCY_MS;
      const client = sim.client({ home: isDqbft(sim) ? 1 : 0 });
      sim.finish(client.put("colour", "red"));
      sim.run(200);

      const transcript = new Transcript(sim, client);
      play(sim, client, transcript);
      sim.run(5 * LATENCY_MS);
      const text = `${heading(sim, title)}\n\n${transcript}`;
      const file = new URL(`transcripts/${protocol}-${name}.txt`, import.meta.url);
      if (process.env.REWRITE_TRANSCRIPTS) writeFileSync(file, text);
      assert.equal(text, readFileSync(file, "utf8"));
    });
  }
}
