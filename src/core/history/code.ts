/** What tells one application's code from another, and how that differs by the cluster's version. */
import type { Code } from "../../formats/generated/history.js";
import { signedBytes } from "../../formats/signed-bytes.js";
import { packOf } from "../application.js";
import type { Agreed } from "../rules/context.js";

export function codeOf({ app }: Agreed): Code {
  return { version: app.version, pack: packOf(app) ?? "" };
}

/** In a version 1 cluster a packed and an unpacked replica count as running the same code. */
function comparesPacks({ version }: Agreed): boolean {
  return version > 1;
}

export function isSameCode(agreed: Agreed, a: Code, b: Code): boolean {
  const packed = a.pack !== "" && b.pack !== "";
  return a.version === b.version && (a.pack === b.pack || !(packed || comparesPacks(agreed)));
}

/** What the shares of an `UpgradeCertificate` sign. */
export function upgradeBytes(agreed: Agreed, height: number): Uint8Array {
  const { version, pack } = codeOf(agreed);
  const hash = Buffer.from(comparesPacks(agreed) ? pack : "", "hex");
  return signedBytes(agreed.domain, "upgrade", version, hash, height);
}
