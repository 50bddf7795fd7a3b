// Real processes keep serving on slow hosts and links. Takes rows' names as arguments, by default all.
// The figures are by the wall clock, so it needs a quiet machine.
import { table } from "../../dist/cli/output.js";
import { hashOf, Saved } from "../../scripts/saved.js";
import { ROWS } from "./rows.js";

const asked = process.argv.slice(2);
const names = asked.length > 0 ? asked : Object.keys(ROWS);
const unknown = names.filter((name) => !Object.hasOwn(ROWS, name));
if (unknown.length > 0) {
  console.error(`No row is called ${unknown.join(" or ")}. Try ${Object.keys(ROWS).join(", ")}.`);
  process.exit(2);
}

const cleanups = [];
async function cleanUp() {
  while (cleanups.length > 0) await cleanups.pop()();
}

// A replica that is stopped by a signal cannot notice that its parent has gone.
let interrupted = false;
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    interrupted = true;
    void cleanUp().finally(() => process.kill(process.pid, signal));
  });
}

async function measure(name) {
  try {
    const row = ROWS[name]({ after: (cleanup) => cleanups.push(cleanup) });
    const { holds, figures, viewChanges, errors, notes } = await row.finally(cleanUp);
    return {
      passes: holds && errors.length === 0,
      cells: [String(viewChanges), String(errors.length), figures],
      notes: [...new Set(errors), ...notes],
    };
  } catch (error) {
    return { passes: false, cells: ["-", "-", "did not finish"], notes: [error.stack] };
  }
}

const saved = new Saved(`slow-hosts-${hashOf(["dist", "test/slow-hosts", "test/support"])}`);
for (const name of names.filter((name) => !saved.has(name))) {
  const result = await measure(name);
  if (interrupted) break;
  saved.save(name, result);
  console.error([`${name}: ${result.cells.at(-1)}`, ...result.notes].join("\n  "));
}

if (!interrupted) {
  const rows = names.map((name) => {
    const { passes, cells } = saved.get(name);
    return [name, passes ? "ok" : "FAILS", ...cells];
  });
  console.log(table([["ROW", "", "VIEW CHANGES", "FAILED CALLS", "MEASURED"], ...rows]));
  process.exitCode = names.every((name) => saved.get(name).passes) ? 0 : 1;
  saved.discard();
}
