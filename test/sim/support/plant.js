import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

/**
 * Plants a bug for the length of one test. Loads a copy of a built module with one piece of text
 * replaced, and lends the methods of the copy's classes to the real ones.
 */
export async function plant(t, path, original, replacement) {
  const url = new URL(`../../../dist/${path}`, import.meta.url);
  const pieces = readFileSync(url, "utf8").split(original);
  assert.equal(pieces.length, 2, `${path} must say ${original} once, or the bug needs a new place`);
  const source = pieces
    .join(replacement)
    .replace(/from "(\.[^"]+)"/g, (_, relative) => `from "${new URL(relative, url)}"`);
  const real = await import(url);
  const copy = await import(`data:text/javascript,${encodeURIComponent(source)}`);
  for (const [name, { prototype }] of Object.entries(copy)) {
    if (!prototype) continue;
    const target = real[name].prototype;
    const methods = Object.getOwnPropertyDescriptors(target);
    Object.defineProperties(target, Object.getOwnPropertyDescriptors(prototype));
    t.after(() => Object.defineProperties(target, methods));
  }
}
