import { UsageError } from "./exit.js";

/** Node has already turned any byte that is not UTF-8 into U+FFFD, so the original is lost. */
export function argumentBytes(text: string, what: string): Uint8Array {
  if (!text.includes("\ufffd")) return Buffer.from(text);
  throw new UsageError(
    `The ${what} is not valid UTF-8. Give a binary value on standard input, as "put KEY -", ` +
      `and a binary key in a transaction file`,
  );
}

/** Stops reading as soon as the input is past the limit. */
export async function readStandardInput(what: string, bytesMax: number): Promise<Uint8Array> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    chunks.push(chunk);
    bytes += chunk.length;
    if (bytes > bytesMax) {
      throw new Error(`The ${what} is past the limit of ${bytesMax} bytes. Split it into parts`);
    }
  }
  return Buffer.concat(chunks);
}
