/** Turns a host's name into the addresses to dial. */
import { ADDRCONFIG, type LookupAddress } from "node:dns";
import { isIP, type LookupFunction } from "node:net";
import { REPLICAS_MAX } from "../formats/limits.js";
import { systemLookup } from "./system-lookup.js";

/** A name's owner chooses its addresses, and each costs an attempt. */
const ADDRESSES_MAX = 16;
const NAMES_MAX = 2 * REPLICAS_MAX;
/** After this a lookup is answered for by the last. That is safe: identity is a key, not an address. */
const PATIENCE_MS = 1000;

export type Found = (addresses: readonly string[] | NodeJS.ErrnoException) => void;

interface Name {
  /** Those who wait for the lookup under way, if there is one. */
  askers: Set<Found> | undefined;
  known: readonly string[] | undefined;
}

const namesByLookup = new WeakMap<LookupFunction, Map<string, Name>>();

function nameOf(host: string, lookup: LookupFunction): Name {
  const names = namesByLookup.get(lookup) ?? new Map<string, Name>();
  const name = names.get(host) ?? { askers: undefined, known: undefined };
  namesByLookup.set(lookup, names.set(host, name));
  const [oldest = host] = names.keys();
  if (names.size > NAMES_MAX) names.delete(oldest);
  return name;
}

/** The families take turns, so that one that has no route here does not use up the attempts. */
function inOrder(found: string | readonly LookupAddress[]): string[] {
  if (typeof found === "string") return [found];
  const addresses = [...new Set(found.map(({ address }) => address))];
  const family = isIP(addresses[0] ?? "");
  const first = addresses.filter((address) => isIP(address) === family);
  const other = addresses.filter((address) => isIP(address) !== family);
  const mixed = first.flatMap((address, i) => [address, ...other.slice(i, i + 1)]);
  return [...mixed, ...other.slice(first.length)].slice(0, ADDRESSES_MAX);
}

/**
 * Calls `done` once, and not from within this call. A name has one lookup at a time, however often
 * it is dialled, because none can be cancelled. Gives a function that withdraws the question.
 */
export function findAddresses(host: string, done: Found, lookup = systemLookup): () => void {
  const name = isIP(host) ? undefined : nameOf(host, lookup);
  const begun = name?.askers;
  const askers = begun ?? new Set();
  const patience = name?.known && setTimeout(answer, PATIENCE_MS, name.known);

  function withdraw(): boolean {
    clearTimeout(patience);
    return askers.delete(answer);
  }
  function answer(addresses: Parameters<Found>[0]): void {
    if (withdraw()) done(addresses);
  }

  askers.add(answer);
  if (!name) process.nextTick(answer, [host]);
  else if (!begun) {
    name.askers = askers;
    const hints = process.platform === "win32" ? 0 : ADDRCONFIG;
    lookup(host, { all: true, hints }, (error, found) => {
      name.askers = undefined;
      // Only a resolver that could not be reached leaves the last answer standing.
      if (error?.code !== "EAI_AGAIN") name.known = error ? undefined : inOrder(found);
      for (const asker of askers) process.nextTick(asker, name.known ?? error);
    });
  }
  return withdraw;
}
