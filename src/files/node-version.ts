/** The versions of Node that package.json admits. Storage needs `zlib.crc32`, and packs `getBuiltinModule`. */

/** What to tell whoever runs another. */
export function unsupportedNode(version = process.versions.node): string | undefined {
  const [major = 0, minor = 0] = version.split(".").map(Number);
  if (major > 22 || (major === 22 && minor >= 3) || (major === 20 && minor >= 19)) return undefined;
  return `Destiny does not support Node ${version}. Use Node 20.19, or 22.3 or later.`;
}
