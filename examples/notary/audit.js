// Checks a document against its receipt. The auditor needs the public cluster file, and neither a
// key nor a network:
//   node examples/notary/audit.js notary/cluster.json contract.pdf
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { verifyReceipt } from "destiny-bft/verify";

const [clusterFile, document] = process.argv.slice(2);
if (!document) {
  console.error("Usage: node audit.js CLUSTER_FILE DOCUMENT");
  process.exit(2);
}

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

try {
  const proved = verifyReceipt(readJson(`${document}.receipt.json`), readJson(clusterFile));
  // A valid receipt may still prove a refusal, or something about another document.
  if (proved.target !== "application" || proved.failed) throw new Error("nothing was registered");
  const hash = createHash("sha256").update(readFileSync(document)).digest();
  if (!hash.equals(proved.command)) throw new Error("the receipt is for another document");
  const { owner, height } = JSON.parse(new TextDecoder().decode(proved.result));
  console.log(`Genuine: first registered in block ${height} by ${owner}`);
} catch (error) {
  console.error(`Not proved: ${error.message}`);
  process.exitCode = 1;
}
