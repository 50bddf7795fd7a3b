import { hash } from "node:crypto";

/** By way of a string: asking Node for a Buffer costs three times as much as a short hash does. */
export function sha256(data: Uint8Array): Uint8Array {
  const text = hash("sha256", data, "binary");
  const digest = new Uint8Array(32);
  for (let i = 0; i < 32; i++) digest[i] = text.charCodeAt(i);
  return digest;
}
