// Temporary directories, and a signer's calls as promises.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export function scratch(t) {
  const dir = mkdtempSync(join(tmpdir(), "destiny-"));
  t.after(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** `fill` stands for the content: equal fills give equal digests. */
export function claim(view, step, { fill = 1, instance = 0, counter = 0 } = {}) {
  return { instance, counter, value: { view, step }, digest: new Uint8Array(32).fill(fill) };
}

export function promised(signer) {
  return {
    share: (asked, withShare = true) => new Promise((done) => signer.share(asked, withShare, done)),
    continue: (asked) => new Promise((done) => signer.continue(asked, done)),
    observe: (asked, output) => new Promise((done) => signer.observe(asked, output, done)),
  };
}

export const hex = (bytes) => Buffer.from(bytes).toString("hex");
