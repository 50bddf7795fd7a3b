// Access commands: grants, revocation, listing and snapshots on request.
import assert from "node:assert/strict";
import { concat, fieldsOf, message } from "../bytes.js";
import { fails, gives } from "../recording/claims.js";
import { ADMIN, again, clientKey, READER, WRITER } from "../recording/clients.js";
import { access, addReads, NOTHING, range, ROLES, script } from "../recording/commands.js";
import { deletions, isEvicted } from "../recording/rows.js";

const { grant, list } = access;
const PUT = script(["put", "key", "value"]);
const NO_COMMAND = "invalid: not an access command";

/** Keys that sort before every real one here. */
function numberedKey(number) {
  const key = Buffer.alloc(32);
  key.writeUInt16BE(number, 30);
  return key;
}

const page = (command, grants, hasNext) =>
  gives(command, (result) => {
    const field = fieldsOf(result);
    assert.deepEqual([field(1).length, field(2).length > 0], [grants, hasNext]);
  });

function grants(log, admin) {
  const run = (...commands) => log.block([admin.request(commands)]);
  const guest = log.session(clientKey("guest"));
  const { key } = guest.client;

  // A grant holds from the next request on, and an empty name keeps the one before.
  log.block([
    guest.request([PUT], { outcome: "unauthorized" }),
    admin.request([page(list(), 3, false), grant(key, "guest", ROLES.reader)]),
    guest.request([fails(PUT, /^forbidden/)]),
    admin.request([grant(key, "", ROLES.writer)]),
    guest.request([PUT]),
  ]);

  const needsAdmin = (command) => fails(command, "forbidden: this needs an admin's key");
  const commands = [grant(key, "", ROLES.admin), list(), access.snapshot(), access.raw([255])];
  log.block([WRITER, READER].map((one) => log.session(one).request(commands.map(needsAdmin))));
  log.check(({ snapshot }) => assert.equal(snapshot, undefined));

  const badGrant = "invalid: a grant needs a 32-byte public key and a role";
  const ownKey = "forbidden: an admin cannot demote or revoke its own key; ask another admin";
  run(
    ...[0, 31, 33].map((bytes) => fails(grant(Buffer.alloc(bytes), "", ROLES.reader), badGrant)),
    fails(grant(key, "", 4), badGrant),
    fails(grant(ADMIN.key, "", ROLES.writer), ownKey),
    fails(grant(ADMIN.key, "", ROLES.revoked), ownKey),
    grant(ADMIN.key, "renamed", ROLES.admin),
    fails(grant(numberedKey(0), "", ROLES.revoked), "invalid: the cluster does not know this key"),
  );

  // A name is measured in UTF-16 units, and stored as the decoder read it.
  const longName = "limit: a name may have at most 128 characters";
  const names = ["n".repeat(128), "😀".repeat(64)];
  for (const name of names) {
    run(grant(key, name, ROLES.writer), fails(grant(key, `${name}n`, ROLES.writer), longName));
  }
  for (const name of [concat("bad ", [0xff, 0xc3]), concat([0xed, 0xa0, 0x80]), "\ufeffmarked\0"]) {
    run(grant(key, name, ROLES.writer), list());
  }
}

function revocation(log, admin) {
  const deputy = log.session(clientKey("deputy"));
  const sessions = range(3).map(() => log.session());
  const stored = sessions.map((session) => session.request([PUT]));
  log.block([...stored, admin.request([grant(deputy.client.key, "deputy", ROLES.admin)])]);

  // All of a revoked key's sessions go when the block ends, even one that the block opened.
  const latest = log.session();
  const revoke = grant(WRITER.key, "", ROLES.revoked);
  log.block([
    latest.request([PUT]),
    deputy.request([revoke, revoke]),
    again(stored[0], "unauthorized"),
  ]);
  log.check((block) => {
    assert.ok([...sessions, latest].every((session) => isEvicted(block, session)));
    assert.equal(deletions(block, "\0t"), 5);
  });
  log.block([
    sessions[1].request([NOTHING], { outcome: "unauthorized" }),
    admin.request([
      fails(grant(WRITER.key, "", ROLES.writer), /^forbidden: a revoked key stays revoked; make/),
      grant(WRITER.key, "gone", ROLES.revoked),
      grant(deputy.client.key, "", ROLES.reader),
    ]),
    deputy.request([fails(list(), /^forbidden/)]),
  ]);
}

function decoding(log, admin) {
  // An access command may take 500,000 reads to decode, of which an empty list takes 2.
  const reading = (reads) => access.raw(addReads(list().bytes, reads - 2));
  const malformed = [[], [255], [0x0a, 5, 1], message({ 4: 1 })].map((bytes) => access.raw(bytes));
  log.block([admin.request([reading(500_000), fails(reading(500_001), NO_COMMAND)])]);
  log.block([admin.request(malformed.map((command) => fails(command, NO_COMMAND)))]);

  // The last of several bodies counts, and `snapshot` counts even when it is false.
  const snapshotTaken = (taken) => (block) => assert.equal(block.snapshot !== undefined, taken);
  log.block([admin.request([access.raw(access.snapshot().bytes, list().bytes)])]);
  log.check(snapshotTaken(false));
  const asked = admin.request([access.raw(message({ 3: 0 }))]);
  log.block([asked]).check(snapshotTaken(true));
  log.block([again(asked)]).check(snapshotTaken(false));
}

function paging(log, admin) {
  const add = (number) => grant(numberedKey(number), "", ROLES.reader);
  // Five keys are known so far.
  log.block([admin.request([...range(995).map(add), page(list(), 1000, false)])]);
  log.block([admin.request([add(995), page(list(), 1000, true)])]);
  log.block([
    admin.request([
      page(list(), 1000, true),
      page(list(numberedKey(1)), 1000, false),
      page(list(concat(numberedKey(990), [0])), 10, false),
      page(list(concat(numberedKey(990), Buffer.alloc(50, 255))), 10, false),
      page(list(Buffer.alloc(40, 255)), 0, false),
    ]),
  ]);
}

export const accessCommands = {
  cluster: { protocol: "destiny" },
  write(log) {
    const admin = log.session(ADMIN);
    for (const part of [grants, revocation, decoding, paging]) part(log, admin);
    log.snapshot();
  },
};
