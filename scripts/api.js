// Writes docs/api.txt and docs/api.md from the built package. A test fails while either is stale.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { listingOf } from "./api/listing.js";
import { referenceOf } from "./api/reference.js";
import { readSurface } from "./api/surface.js";

const root = fileURLToPath(new URL("..", import.meta.url));
const surface = readSurface(root);
writeFileSync(join(root, "docs/api.txt"), await listingOf(surface));
writeFileSync(join(root, "docs/api.md"), await referenceOf(surface));
