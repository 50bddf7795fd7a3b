// What a replay gave, as lines of text that can be reviewed and compared.
import { isUtf8 } from "node:buffer";
import { hex, sha256 } from "./bytes.js";

const TEXT_BYTES_MAX = 200;
const HEX_BYTES_MAX = 40;

/** Whether a result reads as a failure. The results root fixes whether it was one. */
export function isFailure(result) {
  return /^(application|forbidden|limit|invalid): /.test(result.toString("latin1", 0, 16));
}

function resultText(result) {
  const short = result.length <= TEXT_BYTES_MAX;
  if (isFailure(result) || (short && isUtf8(result) && !/\p{C}/u.test(result.toString()))) {
    return JSON.stringify(result.toString());
  }
  if (result.length <= HEX_BYTES_MAX) return `0x${hex(result)}`;
  return `${result.length} bytes, sha256 ${hex(sha256(result))}`;
}

/** Shows each run of equal texts once, with its length. */
function collapse(texts) {
  const runs = [];
  for (const text of texts) {
    if (runs.at(-1)?.text === text) runs.at(-1).count++;
    else runs.push({ text, count: 1 });
  }
  return runs.map(({ text, count }) => (count > 1 ? `${text} (${count} times)` : text));
}

function answerText({ request, outcome, fresh, results }) {
  const { key, nonce, openedAt, first, target, commands } = request;
  const session = `${hex(key).slice(0, 4)}/${hex(nonce).slice(-4)}/${openedAt}`;
  const what = `${target ? "access" : "request"} ${session} #${first}+${commands.length}`;
  const heading = `  ${what}: ${outcome}${results.length > 0 && !fresh ? " earlier" : ""}`;
  return [heading, ...collapse(results.map(resultText))].join("\n    ");
}

function streamText({ sealed, tail, sizes }) {
  const { sealedBytes, liveBytes, allowanceBytes, cleanedBytes } = sizes;
  const hash = hex(sha256(Buffer.concat([...sealed, tail]))).slice(0, 16);
  const held = `${sealedBytes} in ${sealed.length} segments, tail ${tail.length}, live ${liveBytes}`;
  return `${held}, cleaned ${cleanedBytes}, may clean ${allowanceBytes}, ${hash}`;
}

function* blockLines(block) {
  const { height, commands, writes, answers, resultsRoot, digest, checkpoint, snapshot } = block;
  const deleted = [...writes.values()].filter((value) => !value).length;
  yield "";
  yield `block ${height}: ${commands} commands, ${writes.size - deleted} rows set, ${deleted} deleted`;
  for (const text of collapse(answers.map(answerText))) yield* text.split("\n");
  yield `  results ${hex(resultsRoot)}`;
  yield `  digest ${hex(digest)}`;
  if (block.streams) {
    yield `  engine ${streamText(block.streams[0])}`;
    yield `  application ${streamText(block.streams[1])}`;
  }
  if (checkpoint) yield `  checkpoint ${hex(checkpoint.cursors)}`;
  if (snapshot) {
    yield `  snapshot ${hex(snapshot.root)}`;
    yield `    ${snapshot.bytes} bytes in chunks of ${collapse(snapshot.chunkBytes).join(", ")}`;
  }
}

export function* transcriptLines({ clusterFile, app }, { fingerprint, blocks }) {
  const { protocol, replicas, rules } = clusterFile;
  yield `${protocol}, ${replicas.length} replicas, application ${app}`;
  yield `rules ${JSON.stringify(rules)}`;
  yield `fingerprint ${fingerprint}`;
  for (const block of blocks) yield* blockLines(block);
  yield "";
  yield "end";
}
