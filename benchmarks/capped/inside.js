// One capped measurement. `measureCapped` runs this inside a new user and network namespace.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { spareThreads } from "../../dist/host/offload.js";
import { interruptible } from "../../dist/cli/signals.js";
import { withLocalCluster } from "../../dist/tools/bench/local-cluster.js";
import { measure } from "../../dist/tools/bench/measure.js";
import { onProgress } from "../support/script.js";
import { createNetwork, hostOf } from "./network.js";

function editJson(file, change) {
  const json = JSON.parse(readFileSync(file, "utf8"));
  change(json);
  writeFileSync(file, JSON.stringify(json));
}

function moveToNamespaces({ cluster, clusterFile, replicaDirs }) {
  const addressOf = (id, offset) => `${hostOf(id)}:${cluster.replicas[id].address.port + offset}`;
  editJson(clusterFile, ({ replicas }) => {
    for (const [id, replica] of replicas.entries()) replica.address = addressOf(id, 0);
  });
  for (const [id, dir] of replicaDirs.entries()) {
    // With an address of its own, each would take the machine's cores for its own too.
    const threads = spareThreads(cluster, id);
    const settings = { listen: addressOf(id, 0), statusListen: addressOf(id, 1), threads };
    editJson(join(dir, "replica.json"), (json) => Object.assign(json, settings));
  }
}

async function run({ protocol, replicas, bitsPerSecond, launcher = [], ...settings }, signal) {
  const network = await createNetwork(replicas, bitsPerSecond);
  const node = (id) => [...network.enter(id), ...launcher, process.execPath];
  const options = { protocol, replicas, signal, node, prepare: moveToNamespaces };
  const sent = {};
  const onEdge = (edge) => (sent[edge] = network.sentBytes());
  try {
    const result = await withLocalCluster(options, (cluster) =>
      measure(cluster, { ...settings, onEdge, onProgress }),
    );
    const rates = sent.end.map((bytes, id) => (8 * (bytes - sent.start[id])) / result.seconds);
    return { ...result, linkBitsPerSecond: rates };
  } finally {
    network.close();
  }
}

try {
  const result = await interruptible((signal) => run(JSON.parse(process.argv[2]), signal));
  console.log(JSON.stringify(result));
} catch (error) {
  process.stderr.write(`${error.message}\n`, () => process.exit(1));
}
