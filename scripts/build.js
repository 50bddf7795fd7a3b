// Brings a checkout up to date: dependencies, protobuf code, then dist/. Steps that are current
// are skipped, so `npm start` and `npm test` can always run this first.
import { spawnSync } from "node:child_process";
import {
  chmodSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

function run(command, ...args) {
  // Output goes to stderr because `npm pack` prints the tarball's name on stdout.
  const { status, error } = spawnSync(command, args, { stdio: ["ignore", 2, 2] });
  if (error) throw error;
  if (status !== 0) process.exit(status ?? 1);
}

const modifiedMs = (path) => (existsSync(path) ? statSync(path).mtimeMs : 0);

if (!existsSync("node_modules/typescript") || !existsSync("node_modules/ts-proto")) {
  // An npm that runs this script hands down its own flags, as in `npm install -g --prefix P .`.
  const here = ["--global=false", "--location=project", "--prefix=.", "--dry-run=false"];
  run("npm", "ci", ...here, "--include=dev", "--ignore-scripts");
}

/** The generated decoders make an empty array for each field of bytes, only to replace it. */
function shareEmptyBytes(path) {
  const text = readFileSync(path, "utf8");
  const shared = text.replaceAll("new Uint8Array(0)", "NO_BYTES");
  if (shared !== text) writeFileSync(path, `${shared}\nimport { NO_BYTES } from "../bytes.js";\n`);
}

const schemas = [
  "buf.gen.yaml",
  "scripts/build.js",
  ...readdirSync("proto").map((name) => `proto/${name}`),
];
if (schemas.some((path) => modifiedMs(path) > modifiedMs("src/formats/generated/peer.ts"))) {
  run(process.execPath, "node_modules/@bufbuild/buf/bin/buf", "generate");
  for (const name of readdirSync("src/formats/generated"))
    shareEmptyBytes(`src/formats/generated/${name}`);
}

// The compiler leaves the output of a moved file behind, where tests would still find it.
for (const name of existsSync("dist") ? readdirSync("dist", { recursive: true }) : []) {
  const source = name.replace(/\.(js|js\.map|d\.ts)$/, ".ts");
  if (source !== name && !existsSync(`src/${source}`)) rmSync(`dist/${name}`);
}

run(process.execPath, "node_modules/typescript/bin/tsc");
chmodSync("dist/cli/main.js", 0o755);
