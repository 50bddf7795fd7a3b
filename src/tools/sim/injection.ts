/** How a story's faults are reported, so that one which never fires can fail its test. */
import type { Tactics } from "./adversaries/behaviour.js";

/** Is told of a fault as it is injected, and gives what to call each time that the fault fires. */
export type Inject = (what: string) => () => void;

/** A seed's faults are drawn blindly. The campaign counts how often each kind fires over all seeds. */
export const UNAUDITED: Inject = () => () => undefined;

/** The same predicate, which has fired whenever it is true. */
export function firing<Args extends unknown[]>(
  matches: (...args: Args) => boolean,
  fired: () => void,
): (...args: Args) => boolean {
  return (...args) => {
    if (!matches(...args)) return false;
    fired();
    return true;
  };
}

/** The same tactics, which have fired whenever they swallow or replace a message or a payload. */
export function firingTactics(tactics: Required<Tactics>, fired: () => void): Required<Tactics> {
  const compare = <T>(given: unknown, passed: T): T => {
    if (passed !== given) fired();
    return passed;
  };
  return {
    outgoing: (to, message) => compare(message, tactics.outgoing(to, message)),
    incoming: (from, message) => compare(message, tactics.incoming(from, message)),
    fromClient: (message) => compare(message, tactics.fromClient(message)),
    toClient: (message) => compare(message, tactics.toClient(message)),
    proposing: (instance, payload) => compare(payload, tactics.proposing(instance, payload)),
    ports: tactics.ports,
  };
}
