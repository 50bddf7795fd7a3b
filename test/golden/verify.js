import { readLog, readTranscript } from "./fixtures.js";
import { replay } from "./replay.js";
import { transcriptLines } from "./transcript.js";

/** Replays a golden log, and throws at the first line that is not as recorded. */
export function verify(build, name, log = readLog(name)) {
  const expected = readTranscript(name).trimEnd().split("\n");
  let read = 0;
  for (const line of transcriptLines(log, replay(build, log))) {
    if (line === expected[read++]) continue;
    throw new Error(
      `${name}.txt:${read} differs\n  as recorded: ${expected[read - 1]}\n  this build:  ${line}`,
    );
  }
  if (read < expected.length) throw new Error(`${name}.txt goes on after line ${read}`);
}
