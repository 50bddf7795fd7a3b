/** Bundles an application into one module, of which no byte depends on where or by whom. */
import { existsSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import {
  build,
  type BuildFailure,
  type Message,
  type Metafile,
  type Plugin,
  transform,
} from "esbuild";
import { conceal } from "../../formats/secrets.js";
import { describeMessage, TARGET } from "../../loading/typescript.js";
import { ENTRY, ENTRY_WRAPPER } from "./frame.js";

const ENGINE = fileURLToPath(new URL("../..", import.meta.url));
const ROOT_NAMESPACE = "destiny-root";
const FAULTS_SHOWN = 10;

/** What leads to files beside a module. Each becomes `LOCATION`, which is then looked for. */
const LOCATORS = ["import.meta", "__dirname", "__filename", "require.resolve"];
const LOCATION = "__destinyPackedLocation";

/** By esbuild's name for a message. */
const REFUSALS: Record<string, string> = {
  "unsupported-dynamic-import": "import() is given a name that is known only when it runs",
  "unsupported-require-call":
    "require() is given a name that is known only when it runs, as for a native addon or a plugin",
};

/** The root of destiny-bft loads native code, so a pack gets only what an application may use. */
function engineParts(entry: string): Plugin {
  return {
    name: "destiny",
    setup(plugin) {
      /** The project's own copy shares its protobuf library with the project's schemas. */
      async function engineFor(resolveDir: string): Promise<string> {
        const options = { kind: "import-statement", resolveDir, pluginData: ENGINE } as const;
        const { path } = await plugin.resolve("destiny-bft/app", options);
        return path ? dirname(path) : ENGINE;
      }
      plugin.onResolve({ filter: new RegExp(`^${ENTRY}$`) }, () => ({ path: entry }));
      plugin.onResolve({ filter: /^destiny-bft(\/app)?$/ }, async (args) => {
        if (args.pluginData === ENGINE) return undefined;
        const engine = await engineFor(args.resolveDir);
        if (args.path.endsWith("/app")) return { path: join(engine, "app.js") };
        return { path: "destiny-bft", namespace: ROOT_NAMESPACE, pluginData: { engine } };
      });
      plugin.onLoad({ filter: /^/, namespace: ROOT_NAMESPACE }, ({ pluginData }) => ({
        contents: 'export * from "./app.js"; export { kvApp } from "./apps/kv/app.js";',
        resolveDir: (pluginData as { engine: string }).engine,
      }));
      plugin.onResolve({ filter: /^destiny-bft\/(client|testing)$/ }, ({ path }) => ({
        errors: [{ text: `${path} is no part of an application. Import it from another file` }],
      }));
      plugin.onResolve({ filter: /^(node:)?module$/ }, () => ({
        errors: [{ text: "node:module loads code from outside the pack. Use import or require" }],
      }));
      plugin.onLoad({ filter: /\.node$/ }, () => ({
        errors: [{ text: "it loads a native addon. Use a package that is all JavaScript" }],
      }));
    },
  };
}

function explain(message: Message): string {
  const missing = new RegExp(`No matching export in "${ROOT_NAMESPACE}:.*" for import (".*")`);
  const name = missing.exec(message.text)?.[1];
  const text = name
    ? `a pack cannot hold ${name} of destiny-bft, only kvApp and what destiny-bft/app exports`
    : (REFUSALS[message.id] ?? message.text);
  return describeMessage({ ...message, text: conceal(text) });
}

function locatorsIn({ outputs }: Metafile, directory: string): string[] {
  const faults = Object.values(outputs)
    .flatMap(({ inputs }) => Object.entries(inputs))
    .flatMap(([file, { bytesInOutput }]) => {
      const path = resolve(directory, file);
      const source = bytesInOutput > 0 && existsSync(path) ? readFileSync(path, "utf8") : "";
      const used = LOCATORS.find((locator) => source.includes(locator));
      return used ? [`${file} uses ${used}`] : [];
    });
  return [
    ...faults,
    "A pack has no files beside it, such as data or a native addon. Import data as JSON",
  ];
}

function refusal(shownAs: string, faults: string[]): Error {
  const lines = faults.slice(0, FAULTS_SHOWN);
  if (faults.length > lines.length) lines.push(`and ${faults.length - lines.length} more`);
  return new Error(`Cannot pack ${shownAs}:\n  ${lines.join("\n  ")}`);
}

/** `entry` is an absolute path. Throws an error that names each thing that cannot be packed. */
export async function bundle(entry: string, shownAs: string): Promise<string> {
  const directory = process.cwd();
  const { outputFiles, metafile } = await build({
    stdin: { contents: ENTRY_WRAPPER },
    absWorkingDir: directory,
    plugins: [engineParts(entry)],
    bundle: true,
    write: false,
    metafile: true,
    platform: "node",
    format: "esm",
    target: TARGET,
    // Packages give the files that Node would load, not those meant for bundlers.
    conditions: [],
    // This turns import() into require(), through which a pack reaches only Node's own modules.
    supported: { "dynamic-import": false },
    define: Object.fromEntries(LOCATORS.map((locator) => [locator, LOCATION])),
    // Otherwise paths get into comments, and the names of folders into variables.
    minifyWhitespace: true,
    minifyIdentifiers: true,
    keepNames: true,
    legalComments: "inline",
    logLevel: "silent",
    logOverride: Object.fromEntries(Object.keys(REFUSALS).map((id) => [id, "error"])),
  }).catch((error: Partial<BuildFailure>) => {
    throw error.errors ? refusal(shownAs, error.errors.map(explain)) : error;
  });
  const code = outputFiles[0]?.text ?? "";
  if (code.includes(LOCATION)) throw refusal(shownAs, locatorsIn(metafile, directory));
  // Node reads the line of a failed assertion, so lines must be short and whole.
  return (await transform(code, { target: TARGET, legalComments: "inline" })).code;
}
