// One network namespace for each replica, on a bridge, with a token bucket on its only link.
// The caller is already in a namespace of its own, so the machine's network is never touched and
// everything here vanishes with the processes.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";

/** About ten full frames: enough to reach the rate, and too little to hide a batch. */
const BURST = "16kb";
/** A frame that would wait longer than this is dropped, as at a router. */
const QUEUE = "100ms";

export const hostOf = (id) => `10.0.0.${id + 1}`;

function run(wrapper, line) {
  const [command, ...args] = [...wrapper, ...line.split(" ")];
  return execFileSync(command, args, { encoding: "utf8" });
}

async function addNamespace(id, bitsPerSecond) {
  // The namespace lives while `cat` does, and `cat` ends when this process does.
  const holder = spawn("unshare", ["--net", "sh", "-c", "echo && exec cat"], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  await once(holder.stdout, "readable");
  const enter = ["nsenter", `--net=/proc/${holder.pid}/ns/net`];
  run([], `ip link add name port${id} type veth peer name eth0 netns ${holder.pid}`);
  run([], `ip link set dev port${id} master bridge0 up`);
  run(enter, `ip address add ${hostOf(id)}/24 dev eth0`);
  run(enter, "ip link set dev eth0 up");
  const bucket = `tbf rate ${bitsPerSecond}bit burst ${BURST} latency ${QUEUE}`;
  run(enter, `tc qdisc add dev eth0 root ${bucket}`);
  return { holder, enter };
}

export async function createNetwork(replicas, bitsPerSecond) {
  if (JSON.parse(run([], "ip -json address")).some(({ flags }) => flags.includes("UP"))) {
    throw new Error("This needs a new network namespace. Use: npm run bench:compare");
  }
  run([], "ip link set dev lo up");
  run([], "ip link add name bridge0 type bridge");
  run([], "ip address add 10.0.0.254/24 dev bridge0");
  run([], "ip link set dev bridge0 up");
  const spaces = [];
  for (let id = 0; id < replicas; id++) spaces.push(await addNamespace(id, bitsPerSecond));
  return {
    /** The command that runs its arguments in a replica's namespace. */
    enter: (id) => spaces[id].enter,
    /** What has left each replica's link, by the kernel's count. */
    sentBytes: () =>
      spaces.map(({ holder }) => {
        const devices = readFileSync(`/proc/${holder.pid}/net/dev`, "latin1");
        return Number(/eth0:(.*)/.exec(devices)[1].trim().split(/\s+/)[8]);
      }),
    close() {
      for (const { holder } of spaces) holder.kill();
    },
  };
}
