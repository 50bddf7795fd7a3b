import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { listApi, LISTING } from "../../scripts/api.js";

test('the public surface is that of docs/api.txt (if a change is meant, run "npm run api")', async () => {
  assert.deepEqual((await listApi()).split("\n"), readFileSync(LISTING, "utf8").split(/\r?\n/));
});
