import { DEFAULT_RULES } from "../formats/cluster/configuration.js";
import { checkProtocol, conflictIn } from "../formats/cluster/settings.js";
import type { Protocol } from "../formats/protocols.js";
import { UsageError } from "./exit.js";

/** Checks `--protocol` and the sizes that `--replicas` gave. A refusal lists the valid choices. */
export function chooseProtocol(name: string, sizes: readonly number[] = []): Protocol {
  let protocol: Protocol;
  try {
    protocol = checkProtocol(name);
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
  const conflict = sizes.map((size) => conflictIn(protocol, size, DEFAULT_RULES)).find(Boolean);
  if (conflict) throw new UsageError(conflict);
  return protocol;
}
