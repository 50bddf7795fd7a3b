// Scans over stored rows, over a block's own writes, and over both.
import { fails, gives } from "../recording/claims.js";
import { KIB, range, script } from "../recording/commands.js";

const scan = (options, page) => gives(script(["scan", options]), new RegExp(`^${page}, \\w{8}$`));
const EMPTY = "0 rows, none to none, next none";

function bounds(run) {
  const keys = [
    "a",
    "b",
    "ba",
    "bb",
    "c",
    ...["62ff", "62ff00", "ff", "ffff"].map((hex) => ({ hex })),
  ];
  const scans = [
    scan({}, "9 rows, a to %FF%FF, next none"),
    scan({ prefix: "b" }, "5 rows, b to b%FF%00, next none"),
    scan({ prefix: { hex: "62ff" } }, "2 rows, b%FF to b%FF%00, next none"),
    scan({ prefix: { hex: "62fe" } }, EMPTY),
    scan({ prefix: { hex: "ff" } }, "2 rows, %FF to %FF%FF, next none"),
    scan({ start: "b", end: "bb" }, "2 rows, b to ba, next none"),
    scan({ prefix: "b", start: "a", end: "z" }, "5 rows, b to b%FF%00, next none"),
    scan({ prefix: "b", start: "c" }, EMPTY),
    scan({ start: "b", end: "b" }, EMPTY),
    scan({ end: "" }, EMPTY),
    scan({ prefix: 5000 }, EMPTY),
    scan({ prefix: "b", limit: 5 }, "5 rows, b to b%FF%00, next none"),
  ];
  // A page that ends among staged rows names the next row. Among stored ones, it names a gap.
  const puts = script(...keys.map((key) => ["put", key, "value"]));
  run(puts, ...scans, scan({ limit: 2 }, "2 rows, a to b, next ba"));
  run(...scans, scan({ limit: 2 }, "2 rows, a to b, next b%00"));

  run(
    script(["delete", "a"], ["delete", "b"], ["put", "bb", "changed"]),
    scan({ limit: 2 }, "0 rows, none to none, next b%00"),
    scan({ limit: 4 }, "2 rows, ba to bb, next bb%00"),
    script(["put", "a0", ""], ["put", "a1", ""], ["put", "a2", ""]),
    scan({ limit: 2 }, "2 rows, a0 to a1, next a2"),
    // A command that runs again for its scan writes only once, and cannot catch the interruption.
    gives(
      script(["get", "x"], ["put", "x", "1"], ["try", ["scan", { prefix: "x" }]]),
      /^none; 1 r/,
    ),
  );
}

function rowLimits(run) {
  const badLimit = (limit) =>
    fails(script(["scan", { limit }]), "limit: a scan's limit must be from 1 to 10000");
  run(...[0, -1, 1.5, "1", null, 10_001].map(badLimit), scan({ limit: 1 }, "1 rows, .*"));

  const scans = (gap) => [
    scan({ prefix: "n" }, `1000 rows, n00000 to n00999, next ${gap ? "n00999%00" : "n01000"}`),
    scan({ prefix: "n", limit: 10_000 }, `10000 rows, .*, next ${gap ? "n09999%00" : "n10000"}`),
    scan({ prefix: "n", start: "n00001", limit: 10_000 }, "10000 rows, .*, next none"),
  ];
  run(script(["rows", "n", 10_001, [1]]), ...scans(false));
  run(...scans(true));
}

/** A page ends after the row that brings its keys, with their prefix, and values to 512 KiB. */
function byteLimit(run) {
  const rows = (prefix, bytes) =>
    script(["rows", prefix, 3, [256 * KIB - 7, bytes - 256 * KIB - 7, 1]]);
  const under = scan({ prefix: "p" }, "3 rows, p00000 to p00002, next none");
  const reached = (next) => scan({ prefix: "q" }, `2 rows, q00000 to q00001, next ${next}`);
  run(rows("p", 512 * KIB - 1), rows("q", 512 * KIB), under, reached("q00002"));
  run(under, reached("q00001%00"));
}

function scanCount(run) {
  const tooMany = "limit: a command may scan at most 64 times";
  const different = (count) => range(count).map((i) => ["scan", { prefix: `s${i}` }]);
  const same = (count) => ["times", count, ["scan", { prefix: "c" }]];
  run(
    script(same(64)),
    fails(script(same(65)), tooMany),
    script(...different(64), ["result", 0]),
    fails(script(...different(65)), tooMany),
    // A range that cannot hold a row does not count.
    script(same(64), ["scan", { end: "" }]),
  );
}

export const scans = {
  cluster: { protocol: "dqhybster" },
  write(log) {
    const session = log.session();
    const run = (...commands) => log.block([session.request(commands)]);
    for (const part of [bounds, scanCount, byteLimit, rowLimits]) part(run);
    log.snapshot();
  },
};
