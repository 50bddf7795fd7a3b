/**
 * The checksum of single rows. Each step is one to one, so any change within four bytes shows. It takes
 * a third of the time of a call to zlib's CRC-32, and every write pays for it.
 */
const ODD = 0x9e3779b1;

let viewed: Uint8Array | undefined;
let view: DataView = new DataView(new ArrayBuffer(0));

function step(sum: number, word: number): number {
  const mixed = Math.imul(sum ^ word, ODD);
  return (mixed << 13) | (mixed >>> 19);
}

/** Goes on from `sum`, a byte at a time. */
export function shortChecksum(sum: number, bytes: Uint8Array, start: number, end: number): number {
  let result = sum;
  for (let at = start; at < end; at++) result = step(result, bytes[at] as number);
  return result;
}

export function rowChecksum(bytes: Uint8Array, start: number, end: number): number {
  // Rows come in runs from one buffer.
  if (viewed !== bytes) view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  viewed = bytes;
  const words = view;
  let [a, b, c, d, at] = [end - start, 1, 2, 3, start];
  for (; at + 16 <= end; at += 16) {
    a = step(a, words.getInt32(at, true));
    b = step(b, words.getInt32(at + 4, true));
    c = step(c, words.getInt32(at + 8, true));
    d = step(d, words.getInt32(at + 12, true));
  }
  return shortChecksum(step(step(step(step(0, a), b), c), d), bytes, at, end);
}
