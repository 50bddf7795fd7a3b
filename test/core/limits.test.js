// Clients check limits so as to fail early, and blocks check their own. The two must not drift apart.
import assert from "node:assert/strict";
import { test } from "node:test";
import * as kv from "../../dist/apps/kv/limits.js";
import { VERSION_1 } from "../../dist/core/rules/constants.js";
import * as link from "../../dist/formats/limits.js";

test("the limits that both ends of a link know are those of version 1's blocks", () => {
  const shared = {
    nonceBytes: link.NONCE_BYTES,
    countMax: link.COUNT_MAX,
    commandBytesMax: link.COMMAND_BYTES_MAX,
    requestBytesMax: link.REQUEST_BYTES_MAX,
    requestCommandsMax: link.REQUEST_COMMANDS_MAX,
    resultBytesMax: link.RESULT_BYTES_MAX,
    sessionRepliesMax: link.SESSION_REPLIES_MAX,
  };
  for (const [name, limit] of Object.entries(shared)) {
    assert.ok(limit > 0 && limit === VERSION_1[name], `${name}: ${limit} and ${VERSION_1[name]}`);
  }
});

test("the largest results of one request fit a frame to its client", () => {
  const { requestResultBytesMax, resultBytesMax } = VERSION_1;
  assert.ok(requestResultBytesMax + resultBytesMax < link.SERVER_FRAME_BYTES_MAX);
});

test("version 1's blocks have room for what the key-value store allows", () => {
  assert.ok(kv.KEY_BYTES_MAX <= VERSION_1.storeKeyBytesMax);
  assert.ok(kv.VALUE_BYTES_MAX <= VERSION_1.storeValueBytesMax);
  assert.ok(kv.PAGE_ENTRIES_MAX <= VERSION_1.scanRowsMax);
  assert.ok(kv.TXN_RESULT_BYTES_MAX <= VERSION_1.resultBytesMax);
});
