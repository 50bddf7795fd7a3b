// Registers a document with a running notary, and writes its receipt beside it:
//   destiny dev --dir notary --app examples/notary/app.js
//   node examples/notary/register.js notary contract.pdf
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect } from "destiny-bft/client";

const [dir, document] = process.argv.slice(2);
if (!document) {
  console.error("Usage: node register.js CLUSTER_DIR DOCUMENT");
  process.exit(2);
}

const hash = createHash("sha256").update(readFileSync(document)).digest();
const client = await connect({ cluster: join(dir, "cluster.json"), key: join(dir, "client.key") });
const { receipt } = await client.submit(hash);
await client.close();
writeFileSync(`${document}.receipt.json`, JSON.stringify(receipt));
console.log(`Registered. The receipt is ${document}.receipt.json`);
