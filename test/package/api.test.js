import assert from "node:assert/strict";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { listingOf } from "../../scripts/api/listing.js";
import { referenceOf, uncommented } from "../../scripts/api/reference.js";
import { readSurface } from "../../scripts/api/surface.js";
import { ROOT, scratch } from "../support/cli.js";

const RELEASES = "test/fixtures/api";
const surface = readSurface(ROOT);
const linesOf = (path) => readFileSync(join(ROOT, path), "utf8").split(/\r?\n/);

/** A flag may gain choices. */
function keeps(present, released) {
  const [was, now] = [released, present].map((line) => /^( +--.* {2})([\w|-]+)$/.exec(line));
  if (!was || was[1] !== now?.[1]) return present === released;
  return was[2].split("|").every((choice) => now[2].split("|").includes(choice));
}

/** Lines are matched in order, so that a member is not excused by its like in an earlier type. */
function firstLost(released, present) {
  let from = 0;
  return released.find((line) => {
    while (from < present.length && !keeps(present[from], line)) from++;
    return from++ === present.length;
  });
}

test('the public surface is that of docs/api.txt (if a change is meant, run "npm run api")', async () => {
  assert.deepEqual((await listingOf(surface)).split("\n"), linesOf("docs/api.txt"));
});

test('docs/api.md has the comments of the source (if not, run "npm run api")', async () => {
  assert.deepEqual((await referenceOf(surface)).split("\n"), linesOf("docs/api.md"));
});

/** A line as a program sees it that never names a kind of receipt, which is then `Receipt`. */
function withDefaultReceipt(line) {
  return line
    .replace(/<R extends AnyReceipt = Receipt>|, R extends AnyReceipt = Receipt|<R>/g, "")
    .replace(/\bR\b/g, "Receipt");
}

test("no line of a release's listing is lost", () => {
  const present = linesOf("docs/api.txt").map(withDefaultReceipt);
  const names = readdirSync(join(ROOT, RELEASES));
  assert.notDeepEqual(names, []);
  for (const name of names) {
    assert.equal(firstLost(linesOf(join(RELEASES, name)), present), undefined, name);
  }
});

test("the loss of any one line of a listing is noticed", () => {
  const lines = linesOf("docs/api.txt");
  for (const i of lines.keys()) assert.notEqual(firstLost(lines, lines.toSpliced(i, 1)), undefined);
});

test("a flag may gain a choice, and may lose none", () => {
  const [fewer, more] = [["  --kind <name>  a|c"], ["  --kind <name>  a|b|c"]];
  assert.deepEqual([firstLost(fewer, more), firstLost(more, fewer)], [undefined, more[0]]);
});

test("every export and every member has a comment", () => {
  assert.deepEqual(uncommented(surface), []);
});

test("a missing comment is found on an export, a member, a nested field and a hidden type", () => {
  const root = scratch();
  const exports = { ".": { types: "./dist/index.d.ts" } };
  writeFileSync(join(root, "package.json"), JSON.stringify({ name: "sample", exports }));
  mkdirSync(join(root, "dist"));
  const declarations = `
    type Hidden = string;
    export declare function bare(): Hidden;
    /** Said. */
    export declare class Said {
      private secret;
      method(): void;
      /** Said. */
      outer: { inner: number };
    }
    export {};`;
  writeFileSync(join(root, "dist/index.d.ts"), declarations);
  const expected = ["Said.method", "Said.outer.inner", "bare", "Hidden"];
  assert.deepEqual(uncommented(readSurface(root)), expected);
});
