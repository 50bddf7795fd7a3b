// An injected fault that did not fire fails its test. Importing this file puts that in force for
// every test of the importing process, for what `inject` is told of and for each `t.mock.method`.
import assert from "node:assert/strict";
import { relative } from "node:path";
import { afterEach, beforeEach } from "node:test";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const FRAMES_MAX = 30;

/** The faults of each test under way. A subtest comes after its parent. */
const open = new Map();

/** The lines of test code that led here, the innermost first. */
function linesOf({ stack }) {
  return Array.from(stack.matchAll(/(file:\/\/.*?):(\d+):\d+\)?$/gm))
    .map(([, url, line]) => `${relative(ROOT, fileURLToPath(url))}:${line}`)
    .filter((line) => line.startsWith("test/") && !line.startsWith("test/support/"));
}

function register(faults, what, hasFired) {
  assert.ok(faults, `${what} was injected outside a test`);
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = FRAMES_MAX;
  faults.push({ what, hasFired, site: new Error() });
  Error.stackTraceLimit = stackTraceLimit;
}

/** Notes a fault of the test that began last, and gives what to call when it fires. */
export function inject(what) {
  let fired = false;
  register([...open.values()].at(-1), what, () => fired);
  return () => void (fired = true);
}

/** The opposite of a fault: the test fails if this method is called at all. */
export function forbid(t, object, name) {
  const original = object[name];
  const { mock } = (object[name] = t.mock.fn(original));
  t.after(() => {
    object[name] = original;
    assert.equal(mock.callCount(), 0, `${name} was called`);
  });
}

beforeEach((t) => {
  open.set(t, []);
  const method = t.mock.method.bind(t.mock);
  t.mock.method = (object, name, ...rest) => {
    const mocked = method(object, name, ...rest);
    register(open.get(t), `the mock of ${String(name)}`, () => mocked.mock.callCount() > 0);
    return mocked;
  };
});

afterEach((t) => {
  const silent = open
    .get(t)
    .filter(({ hasFired }) => !hasFired())
    .map(({ what, site }) => `Never fired: ${what}, at ${linesOf(site).join(" from ")}`);
  open.delete(t);
  if (silent.length > 0) assert.fail([...new Set(silent)].join("\n"));
});
