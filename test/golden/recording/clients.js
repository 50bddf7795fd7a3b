// Client keys from fixed seeds, and the requests and Assigns that they sign.
import { createPrivateKey, createPublicKey, sign } from "node:crypto";
import { concat, message, sha256, signedBytes } from "../bytes.js";

const PKCS8_HEADER = Buffer.from("302e020100300506032b657004220420", "hex");

export function clientKey(name) {
  const der = concat(PKCS8_HEADER, sha256(`golden client ${name}`));
  const secret = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
  const key = createPublicKey(secret).export({ format: "der", type: "spki" }).subarray(-32);
  return { name, key, sign: (bytes) => sign(null, bytes, secret) };
}

/** The founding clients of every cluster here. Each has the role that it is named for. */
export const FOUNDERS = ["admin", "writer", "reader"].map(clientKey);
export const [ADMIN, WRITER, READER] = FOUNDERS;

/** A Signed message. */
export const encodeSigned = ({ body, signature }) => message({ 1: body, 2: signature });

/** As protobuf encoders do, this leaves out a number that is 0. */
const present = (number) => number || undefined;

export class Session {
  /** The number of the next command, if every claim so far holds. */
  next = 0;

  constructor(fingerprint, client, nonce, openedAt) {
    Object.assign(this, { fingerprint, client, nonce, openedAt });
  }

  /**
   * The session's next request, which acknowledges all before it. `options` may replace any field,
   * `edit` the body before it is signed, and claim another `outcome`: "dropped" is no answer at all.
   * With `repeat`, the claim is that the results are stored ones.
   */
  request(commands, options = {}) {
    const { key = this.client.key, nonce = this.nonce, openedAt = this.openedAt } = options;
    const { first = this.next, acknowledged = this.next, coordinator } = options;
    const { target = commands[0]?.target, outcome = "ran", repeat = false } = options;
    const body = message({
      1: key,
      2: nonce,
      3: present(openedAt),
      4: present(coordinator),
      5: present(first),
      6: present(acknowledged),
      7: present(target),
      8: commands.map(({ bytes }) => bytes),
    });
    const reached = outcome === "ran" ? commands.filter(({ unreached }) => !unreached) : [];
    if (!repeat) this.next += reached.length;
    return { ...this.#sign("request", body, options), nonce, first, outcome, repeat, reached };
  }

  assign(number, coordinator, options = {}) {
    const { key = this.client.key, nonce = this.nonce, openedAt = this.openedAt } = options;
    const body = message({ 1: key, 2: nonce, 3: present(openedAt), 4: number, 5: coordinator });
    return this.#sign("assign", body, options);
  }

  #sign(usualPurpose, plain, options) {
    const { edit, purpose = usualPurpose, fingerprint = this.fingerprint } = options;
    const body = edit ? edit(plain) : plain;
    return { body, signature: this.client.sign(signedBytes(fingerprint, purpose, sha256(body))) };
  }
}

/** The same signed bytes once more, with another claim. */
export function again(request, outcome = "ran") {
  return { ...request, outcome, repeat: true, reached: outcome === "ran" ? request.reached : [] };
}
