/** What two ends must agree on before any message passes, and the words for each difference. */
import { equalBytes, HASH_BYTES, NO_BYTES, toHex } from "../formats/bytes.js";
import type { ClusterVersion } from "../formats/cluster/configuration.js";
import { decode } from "../formats/codec.js";
import { Greeting, type Hello, Verdict } from "../formats/generated/handshake.js";
import { KIB } from "../formats/limits.js";
import { LinkError } from "./errors.js";
import { encodeFrame } from "./frames.js";

const WIRE_FORMAT = 1;
export const GREETING_BYTES_MAX = KIB;
/** For each of connecting, TLS and the greetings. Long enough for a busy host on a slow link. */
export const HANDSHAKE_STEP_MS = 10_000;

export interface AppIdentity {
  readonly name: string;
  readonly version: number;
}

export interface Terms {
  readonly fingerprint: Uint8Array;
  readonly protocol: string;
  /** A client that leaves this out works with any application. */
  readonly app?: AppIdentity | undefined;
  /** The hash of a replica's packed application, in hexadecimal. */
  readonly pack?: string | undefined;
  /** Of a replica's cluster file. */
  readonly version?: ClusterVersion | undefined;
}

export function helloOf(terms: Terms, replica?: number, incarnation: Uint8Array = NO_BYTES): Hello {
  return {
    format: WIRE_FORMAT,
    fingerprint: terms.fingerprint,
    protocol: terms.protocol,
    appName: terms.app?.name ?? "",
    appVersion: terms.app?.version ?? 0,
    replica,
    incarnation,
    appPack: terms.pack === undefined ? NO_BYTES : Buffer.from(terms.pack, "hex"),
  };
}

export function greetingFrame(hello: Hello, verdict: Verdict, height = 0): Uint8Array {
  return encodeFrame(Greeting, { hello, verdict, height });
}

export function readGreeting(frame: Uint8Array): (Greeting & { hello: Hello }) | LinkError {
  const greeting = decode(Greeting, frame);
  if (!greeting?.hello || ![0, HASH_BYTES].includes(greeting.hello.appPack.length)) {
    return new LinkError("malformed", "its greeting is malformed");
  }
  return { ...greeting, hello: greeting.hello };
}

/** The start of a key or fingerprint: enough to tell two apart. */
export function abbreviate(bytes: Uint8Array): string {
  return toHex(bytes.subarray(0, 8));
}

/** A name from the other end, if it looks like one. */
export function plainName(name: string): string {
  return /^[\w.-]{1,64}$/.test(name) ? name : "(invalid)";
}

export function packIn({ appPack }: Hello): string | undefined {
  return appPack.length > 0 ? toHex(appPack) : undefined;
}

/** The most telling difference. The fingerprint covers the protocol, so that is named first. */
export function differenceOf(
  ours: Hello,
  theirs: Hello,
  version?: ClusterVersion,
): LinkError | undefined {
  if (theirs.format !== ours.format) {
    const detail = `it speaks wire format ${theirs.format} and this program speaks ${ours.format}`;
    return new LinkError("format", `${detail}; upgrade the older one`);
  }
  if (theirs.protocol !== ours.protocol) {
    const detail = `its protocol is ${plainName(theirs.protocol)} and ours is ${ours.protocol}`;
    return new LinkError("protocol", `${detail}; use one cluster file at both ends`);
  }
  if (!equalBytes(theirs.fingerprint, ours.fingerprint)) {
    const [there, here] = [theirs, ours].map(({ fingerprint }) => abbreviate(fingerprint));
    const detail = `its cluster file has fingerprint ${there} and ours has ${here}`;
    return new LinkError("cluster", `${detail}; use one cluster file at both ends`);
  }
  if ([ours, theirs].some((end) => end.replica === undefined && end.appName === "")) return;
  if (theirs.appName !== ours.appName || theirs.appVersion !== ours.appVersion) {
    const [there, here] = [theirs, ours].map(
      ({ appName, appVersion }) => `${plainName(appName)} version ${appVersion}`,
    );
    const detail = `its application is ${there} and ours is ${here}`;
    return new LinkError("application", `${detail}; use one application at both ends`);
  }
  if (ours.replica === undefined || theirs.replica === undefined) return undefined;
  return packDifferenceOf(ours, theirs, version);
}

function packDifferenceOf(
  ours: Hello,
  theirs: Hello,
  version: ClusterVersion | undefined,
): LinkError | undefined {
  const packs = [theirs, ours].map(packIn);
  if (packs[0] === packs[1]) return undefined;
  // Under version 1 a peer may be of a release that sends no hash, whatever it runs.
  if (version === 1 && packs.includes(undefined)) return undefined;
  const [there, here] = packs.map((pack) => (pack ? `the pack ${pack}` : "not packed"));
  const detail = `its application ${ours.appName} version ${ours.appVersion} is ${there} and ours is ${here}`;
  return new LinkError("application", `${detail}; give every replica the same pack`);
}

/** What the other end's verdict means here. */
export function objectionOf(verdict: Verdict): LinkError | undefined {
  switch (verdict) {
    case Verdict.VERDICT_ACCEPTED:
      return undefined;
    case Verdict.VERDICT_WRONG_KEY:
      return new LinkError(
        "wrong-key",
        "its cluster file pins another key for this replica; check the key file and the addresses",
      );
    case Verdict.VERDICT_UNAUTHORIZED:
      return new LinkError(
        "unauthorized",
        'this client key is unknown to it or revoked; an admin admits one with "destiny access add"',
      );
    case Verdict.VERDICT_BUSY:
      return new LinkError("busy", "it is busy: its limit on connections is reached");
    default:
      return new LinkError("malformed", "it refused for no reason that this version knows");
  }
}
