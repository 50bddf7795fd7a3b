// Runs every test/**/*.test.js, or those whose path contains one of the arguments.
import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { knownFlags } from "../test/support/node-flags.js";

const filters = process.argv.slice(2);
const files = readdirSync("test", { recursive: true })
  .filter((name) => name.endsWith(".test.js"))
  .map((name) => `test/${name}`)
  .filter((path) => filters.length === 0 || filters.some((part) => path.includes(part)))
  .sort();
if (files.length === 0) throw new Error(`No test file matches ${filters.join(" or ")}`);

// Tests reach only loopback, and each of their thousand processes would parse these certificates.
delete process.env.NODE_EXTRA_CA_CERTS;

// Tests on real processes spend much of their time waiting, so three files keep two cores busy.
const flags = [
  ...knownFlags(),
  "--min-semi-space-size=16",
  "--test",
  "--test-concurrency=3",
  "--test-reporter=spec",
];
process.exit(spawnSync(process.execPath, [...flags, ...files], { stdio: "inherit" }).status ?? 1);
