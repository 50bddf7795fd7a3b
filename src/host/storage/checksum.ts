/** The checksum of stored files. A named import of it would fail on an older Node with no advice. */
import zlib from "node:zlib";
import { unsupportedNode } from "../../files/node-version.js";

if (!Object.hasOwn(zlib, "crc32")) throw new Error(unsupportedNode());

export const { crc32 } = zlib;
