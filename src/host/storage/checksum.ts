/** The checksum of stored files. A named import of it would fail on an older Node with no advice. */
import zlib from "node:zlib";

if (!Object.hasOwn(zlib, "crc32")) {
  throw new Error(
    `Destiny cannot run on Node ${process.versions.node}, which lacks zlib.crc32. ` +
      `Use Node 20.19 or a later 20, or 22.2 or later.`,
  );
}

export const { crc32 } = zlib;
