import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { decodeMessage, encodeMessage } from "destiny-bft/app";
import { build } from "esbuild";
import { KvPut } from "../../dist/formats/generated/kv.js";
import { ROOT, scratch } from "../support/cli.js";

const put = { key: Uint8Array.of(1), value: Uint8Array.of(2, 3) };

test("a message is decoded within its budget of reads, and not past it", () => {
  const bytes = encodeMessage(KvPut, put);
  encodeMessage(KvPut, { key: Uint8Array.of(9), value: Uint8Array.of(9) });
  assert.deepEqual([...bytes], [10, 1, 1, 18, 2, 2, 3]);
  assert.deepEqual(decodeMessage(KvPut, bytes, 4), put);
  assert.equal(decodeMessage(KvPut, bytes, 3), undefined);
  assert.equal(decodeMessage(KvPut, bytes.subarray(0, -1), 4), undefined);
  assert.throws(() => decodeMessage(KvPut, bytes), /needs a readsMax/);
});

test("a schema on another copy of the protobuf library is named, not taken for bad input", async () => {
  const outfile = join(scratch(), "schema.mjs");
  const entryPoints = [join(ROOT, "dist/formats/generated/kv.js")];
  await build({ entryPoints, bundle: true, format: "esm", outfile });
  const foreign = (await import(pathToFileURL(outfile))).KvPut;
  assert.throws(() => decodeMessage(foreign, encodeMessage(foreign, put), 4), /another copy/);
});
