/** Compiles and finds TypeScript modules with esbuild, so that every version of Node runs the same. */
import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { build, type BuildFailure, type BuildOptions, type Message, stop } from "esbuild";

/** The oldest Node that a replica may run on. */
export const TARGET = "node20.19";

/** esbuild works in a process of its own, which a replica must not keep for its whole life. */
const IDLE_MS = 2000;
const REQUIRE =
  'const require = process.getBuiltinModule("module").createRequire(import.meta.url);';

// `testApp` loads a module again for each command.
const compiled = new Map<string, { source: string; code: string }>();
const located = new Map<string, string>();
let builds = 0;
let idle: NodeJS.Timeout | undefined;

export function describeMessage({ text, location }: Message): string {
  return location ? `${location.file}:${location.line}:${location.column + 1}: ${text}` : text;
}

async function run(options: BuildOptions): Promise<string> {
  builds++;
  clearTimeout(idle);
  try {
    const common = { platform: "node", format: "esm", logLevel: "silent" } as const;
    const { outputFiles } = await build({ ...common, ...options, write: false });
    return outputFiles[0]?.text ?? "";
  } catch (error) {
    const [first] = (error as Partial<BuildFailure>).errors ?? [];
    throw first ? new SyntaxError(describeMessage(first)) : error;
  } finally {
    if (--builds === 0) idle = setTimeout(() => void stop(), IDLE_MS).unref();
  }
}

/** Gives an ES module, under the nearest tsconfig.json. Types are not checked. */
export async function compile(path: string): Promise<string> {
  const source = readFileSync(path, "utf8");
  const known = compiled.get(path);
  if (known?.source === source) return known.code;
  let code = await run({ entryPoints: [path], target: TARGET, sourcemap: "inline" });
  if (/\brequire\(/.test(code) && !/\b(const|let|var|function) require\b/.test(code)) {
    code = code.replace(/^(#!.*\n)?/, (shebang) => shebang + REQUIRE);
  }
  compiled.set(path, { source, code });
  return code;
}

/** The file that TypeScript means by "./rules.js", "./rules" or an entry of tsconfig's `paths`. */
export async function locate(specifier: string, importer: string): Promise<string | undefined> {
  const key = JSON.stringify([specifier, importer]);
  if (located.has(key)) return located.get(key);
  const where = { kind: "import-statement", importer, resolveDir: dirname(importer) } as const;
  await run({
    stdin: { contents: "" },
    plugins: [
      {
        name: "locate",
        setup(plugin) {
          plugin.onStart(async () => {
            const { path, external } = await plugin.resolve(specifier, where);
            if (path && !external) located.set(key, path);
          });
        },
      },
    ],
  });
  return located.get(key);
}
