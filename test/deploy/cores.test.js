import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import os from "node:os";
import { test } from "node:test";
import { usableCores } from "../../dist/files/cores.js";
import { spareThreads } from "../../dist/host/offload.js";
import "../support/faults.js";

const HOST_CORES = 64;
const v2 = (root, at) => `30 25 0:26 ${root} ${at} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate`;
const v1 = (root, at, controllers) =>
  `37 36 0:33 ${root} ${at} ro - cgroup cgroup rw,${controllers}`;
const v1Quota = (dir, quota) => ({
  [`${dir}/cpu.cfs_quota_us`]: quota,
  [`${dir}/cpu.cfs_period_us`]: "100000",
});

/** Reads from a host that has these groups, mounts and files. */
function readerOf(groups, mounts, files) {
  const all = {
    "/proc/self/cgroup": groups.join("\n"),
    "/proc/self/mountinfo": ["22 1 8:1 / / rw - ext4 /dev/sda1 rw", ...mounts].join("\n"),
    ...files,
  };
  return (path) => (path in all ? `${all[path]}\n` : "");
}

const coresWith = (...host) => usableCores(readerOf(...host), HOST_CORES);

test("a container's quota under cgroup v2 counts in whole cores, from one to the host's", () => {
  for (const [max, cores] of [
    ["200000 100000", 2],
    ["250000 100000", 2],
    ["200000 50000", 4],
    ["50000 100000", 1],
    ["9900000 100000", HOST_CORES],
    ["max 100000", HOST_CORES],
    ["100000 0", HOST_CORES],
  ]) {
    const files = { "/sys/fs/cgroup/cpu.max": max };
    assert.equal(coresWith(["0::/"], [v2("/", "/sys/fs/cgroup")], files), cores, max);
  }
});

test("the least quota of a group and of those above it counts", () => {
  const files = {
    "/my groups/a.slice/cpu.max": "300000 100000",
    "/my groups/a.slice/b.slice/cpu.max": "max 100000",
    "/my groups/a.slice/b.slice/destiny.service/cpu.max": "800000 100000",
    "/my groups/other.slice/cpu.max": "100000 100000",
  };
  const groups = ["0::/a.slice/b.slice/destiny.service"];
  assert.equal(coresWith(groups, [v2("/", "/my\\040groups")], files), 3);
});

test("a container's quota under cgroup v1 counts, wherever its group is mounted", () => {
  const at = "/sys/fs/cgroup/cpu,cpuacct";
  const groups = ["5:cpuset:/other", "4:cpu,cpuacct:/docker/1f", "0::/"];
  const others = [v1("/", "/sys/fs/cgroup/cpuset", "cpuset"), v2("/", "/sys/fs/cgroup/unified")];
  const mounted = (root) => [...others, v1(root, at, "cpu,cpuacct")];
  assert.equal(coresWith(groups, mounted("/docker/1f"), v1Quota(at, "400000")), 4);
  assert.equal(coresWith(groups, mounted("/"), v1Quota(`${at}/docker/1f`, "400000")), 4);
  assert.equal(coresWith(groups, mounted("/docker/1f"), v1Quota(at, "-1")), HOST_CORES);
  assert.equal(coresWith(groups, mounted("/docker/2e"), v1Quota(at, "400000")), HOST_CORES);
});

test("with no control groups, Node's own count stands", () => {
  assert.equal(
    usableCores(() => ""),
    os.availableParallelism(),
  );
});

test("a replica starts no more threads than its quota has cores for", (t) => {
  const files = { "/sys/fs/cgroup/cpu.max": "200000 100000" };
  t.mock.method(fs, "readFileSync", readerOf(["0::/"], [v2("/", "/sys/fs/cgroup")], files));
  t.mock.method(os, "availableParallelism", () => HOST_CORES);
  syncBuiltinESMExports();
  t.after(() => (t.mock.restoreAll(), syncBuiltinESMExports()));
  assert.equal(spareThreads({ replicas: [{ address: { host: "a.example" } }] }, 0), 1);
});
