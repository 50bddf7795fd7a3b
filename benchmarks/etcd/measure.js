// Drives etcd with the loop, keys and values that `destiny bench` uses.
import { setTimeout as sleep } from "node:timers/promises";
import { runLoad } from "../../dist/tools/bench/load.js";
import { peakMemoryBytes } from "../../dist/tools/bench/usage.js";
import { KEY_BYTES, Workload } from "../../dist/tools/bench/workload.js";
import { cpuUs, onProgress, VALUE_BYTES } from "../support/script.js";
import { GrpcConnection } from "./grpc.js";

const RETRY_MS = 50;
const TRIES_MAX = 200;

/** The tag and length that go before a protobuf field of under 16 KiB. */
function fieldHeader(number, bytes) {
  const length = bytes < 128 ? [bytes] : [0x80 | (bytes & 127), bytes >> 7];
  return Buffer.of((number << 3) | 2, ...length);
}

// PutRequest { key = 1, value = 2 }, in RequestOp { request_put = 2 }, in TxnRequest { success = 2 }.
const KEY = fieldHeader(1, KEY_BYTES);
const VALUE = fieldHeader(2, VALUE_BYTES);
const PUT_BYTES = KEY.length + KEY_BYTES + VALUE.length + VALUE_BYTES;
const PUT = fieldHeader(2, PUT_BYTES);
const OPERATION = Buffer.concat([fieldHeader(2, PUT.length + PUT_BYTES), PUT]);

/** `to` is "leader" or "all"; `connections` is the number to each of those members. */
export async function measureEtcd(etcd, settings) {
  const { to, connections: each, writesPerCall = 1 } = settings;
  const workload = new Workload(VALUE_BYTES);
  const put = () => [KEY, workload.key(), VALUE, workload.value()];
  const transaction = () => {
    const parts = [];
    for (let i = 0; i < writesPerCall; i++) parts.push(OPERATION, ...put());
    return parts;
  };
  const [method, message] = writesPerCall === 1 ? ["Put", put] : ["Txn", transaction];

  const leader = await etcd.leader();
  const members = to === "leader" ? [leader] : etcd.members;
  const connections = [];
  try {
    for (let i = 0; i < each * members.length; i++) {
      const { port } = members[i % members.length];
      connections.push(await GrpcConnection.open(port, `/etcdserverpb.KV/${method}`));
    }
    const firstRevision = await etcd.revision();
    const cpu = {};
    let [calls, refusals] = [0, 0];
    const result = await runLoad({
      ...settings,
      signal: etcd.signal,
      onProgress,
      onEdge: (edge) => (cpu[edge] = etcd.members.map(({ child }) => cpuUs(child.pid).total)),
      async call(lane) {
        const [connection, parts] = [connections[lane % connections.length], message()];
        calls++;
        // etcd says "too many requests" while it applies far behind its commits.
        for (let tries = 1; !(await connection.call(parts)); tries++) {
          if (tries === TRIES_MAX) throw new Error(`etcd refused a call ${tries} times`);
          refusals++;
          await sleep(RETRY_MS);
        }
      },
    });
    const revisions = (await etcd.revision()) - firstRevision;
    if (revisions !== calls) throw new Error(`etcd stored ${revisions} of ${calls} calls`);
    const replicas = etcd.members.map(({ child }, id) => ({
      id,
      cpuUsPerWrite: (cpu.end[id] - cpu.start[id]) / result.writes,
      memoryBytes: peakMemoryBytes(child.pid),
    }));
    return { ...settings, ...result, replicas, refusals };
  } finally {
    for (const connection of connections) connection.close();
  }
}
