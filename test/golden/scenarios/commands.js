// One command at a time: each limit met and passed by one, and every way to fail.
import { fails, gives } from "../recording/claims.js";
import { again, READER } from "../recording/clients.js";
import { MIB, raw, script } from "../recording/commands.js";

const KEY_BYTES = 4096 + 256;
const VALUE_BYTES = MIB + 256;
/** A write counts its key, the application's prefix, its value and 32 bytes more. */
const ONE_LETTER_ROW_BYTES = 34;

/** The steps that write exactly so many bytes, as the engine counts them, and leave few behind. */
export function writing(bytes) {
  const rest = bytes - ONE_LETTER_ROW_BYTES;
  const whole = Math.floor((rest - ONE_LETTER_ROW_BYTES) / MIB);
  const steps = [
    ["put", "w", rest - whole * MIB - ONE_LETTER_ROW_BYTES],
    ["delete", "w"],
  ];
  return whole > 0 ? [["times", whole, ["put", "w", MIB - ONE_LETTER_ROW_BYTES]], ...steps] : steps;
}

export const commandLimits = {
  cluster: { protocol: "hybster" },
  write(log) {
    const session = log.session();
    const run = (...commands) => log.block([session.request(commands)]);

    const badKey = `limit: a stored key must have 1 to ${KEY_BYTES} bytes`;
    for (const [step, ...rest] of [["put", "value"], ["get"], ["delete"]]) {
      const using = (key) => script([step, key, ...rest]);
      run(fails(using(0), badKey), using(1), using(KEY_BYTES), fails(using(KEY_BYTES + 1), badKey));
    }
    // Text is measured in UTF-8.
    const accents = "é".repeat(KEY_BYTES / 2);
    run(script(["put", accents, "é"]), fails(script(["put", `${accents}e`, ""]), badKey));

    run(
      gives(script(["put", "k", VALUE_BYTES], ["get", "k"]), `${VALUE_BYTES} bytes`),
      fails(
        script(["put", "k", VALUE_BYTES + 1]),
        `limit: a stored value may have at most ${VALUE_BYTES} bytes`,
      ),
      gives(script(["put", "k", 0], ["get", "k"], ["get", "absent"]), "; none"),
    );
    run(
      script(...writing(16 * MIB)),
      fails(
        script(...writing(16 * MIB + 1)),
        `limit: a command may write at most ${16 * MIB} bytes`,
      ),
    );
    run(
      fails(script(["result", 2 * MIB + 1]), `limit: a result may have at most ${2 * MIB} bytes`),
      gives(script(["result", 2 * MIB]), 2 * MIB),
    );
    run(script());
    log.snapshot();
  },
};

export const failures = {
  cluster: { protocol: "sbft" },
  write(log) {
    const session = log.session();
    const run = (...commands) => log.block([session.request(commands)]);
    const thrown = (step, text) => fails(script(step), `application: ${text}`);

    // Of the runtime's own errors only the kind is kept.
    const kinds = ["Type", "Range", "Syntax", "Reference", "URI", "Eval"].map((k) => `${k}Error`);
    run(
      ...kinds.map((kind) => thrown(["error", kind, "wording"], kind)),
      thrown(["recurse"], "RangeError"),
      thrown(["error", "RangeError", "quoting Array buffer allocation failed"], "RangeError"),
      fails(raw("not JSON"), "application: SyntaxError"),
      fails(raw(""), "application: SyntaxError"),
    );
    run(
      thrown(["error", "Error", "Insufficient funds: 5 €"], "Insufficient funds: 5 €"),
      thrown(["error", "Error", ""], ""),
      thrown(["throw", "plain text"], "plain text"),
      ...[7, null, { message: "no Error" }].map((v) => thrown(["throw", v], "a value was thrown")),
    );

    // A message is cut at 1,000 UTF-16 units, even within a character.
    const long = "m".repeat(999);
    run(
      thrown(["error", "Error", `${long}a`], `${long}a`),
      thrown(["error", "Error", `${long}bc`], `${long}b`),
      thrown(["throw", `${long}😀`], `${long}\ufffd`),
    );
    run(
      ...["text", null, [1]].map((v) => thrown(["return", v], "execute must return a Uint8Array")),
      thrown(["put", "k", true], "a value must be a Uint8Array or a string"),
      thrown(["get", null], "TypeError"),
    );

    // A failure undoes its command's writes, whether they hid stored rows, staged ones or none.
    run(script(["put", "stored", "1"], ["put", "doomed", "1"]));
    const keys = ["stored", "staged", "doomed", "new"];
    const undone = session.request([
      script(["put", "staged", "2"], ["delete", "doomed"]),
      fails(script(...keys.map((key) => ["put", key, "3"]), ["throw", "no"]), "application: no"),
      fails(script(...keys.map((key) => ["delete", key]), ["throw", "no"]), "application: no"),
      gives(script(...keys.map((key) => ["get", key])), "1; 2; none; none"),
      script(["put", "later", "4"], ["put", "new", "4"]),
    ]);
    log.block([undone]).block([again(undone)]);

    // The engine's first verdict stands, even if the application catches it.
    const badKey = ["try", ["get", ""]];
    run(
      fails(script(["put", "lost", "5"], badKey), /^limit: a stored key/),
      fails(script(badKey, ["put", "k", true]), /^limit: a stored key/),
      fails(script(badKey, ["throw", "mine"]), /^limit: a stored key/),
      gives(script(["try", ["throw", "mine"]], ["get", "lost"]), "caught; none"),
    );

    const readOnly = "forbidden: this key may only read";
    log.block([
      log
        .session(READER)
        .request([
          gives(script(["get", "stored"]), "1"),
          script(["scan"]),
          fails(script(["put", "k", "v"]), readOnly),
          fails(script(["try", ["delete", "absent"]]), readOnly),
          fails(script(["put", "k", 2 * MIB]), readOnly),
          fails(script(["put", "", "v"]), /^limit: a stored key/),
        ]),
    ]);
    log.snapshot();
  },
};
