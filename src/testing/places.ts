/** Runs code as on a host in another time zone, with another locale and another version of Node. */
import { runInThisContext } from "node:vm";
import { intercept, type Interception } from "./intercept.js";

export interface Place {
  readonly zone: string;
  readonly locale: string;
}

/**
 * Far apart, so that every instant has another date in one of them, and with other rules for
 * sorting, case and numbers. The host can be like one of them at most.
 */
export const PLACES: readonly [Place, Place] = [
  { zone: "Pacific/Chatham", locale: "da-DK" },
  { zone: "America/Adak", locale: "tr-TR" },
];

/** What takes a locale, and as which argument. */
const LOCALISED: [owner: object, names: string[], position: number][] = [
  [Intl, Object.getOwnPropertyNames(Intl).filter((name) => /^(?!Locale$)[A-Z]/.test(name)), 0],
  [Date.prototype, ["toLocaleString", "toLocaleDateString", "toLocaleTimeString"], 0],
  [Number.prototype, ["toLocaleString"], 0],
  [BigInt.prototype, ["toLocaleString"], 0],
  [String.prototype, ["toLocaleLowerCase", "toLocaleUpperCase"], 0],
  [String.prototype, ["localeCompare"], 1],
];

/** A sandbox such as Jest's has a copy of the environment, of which the runtime takes no notice. */
const { env } = runInThisContext("process") as NodeJS.Process;

/** A process cannot change its default locale, so each call that would use it is given another. */
function localeInterceptions(locale: string): Interception[] {
  return LOCALISED.flatMap(([owner, names, position]) =>
    names.map((name): Interception => ({
      owner,
      name,
      around(call, args) {
        const given: unknown = args[position];
        const listed = given === undefined ? [] : Array.isArray(given) ? given : [given];
        // Last, as the default is: it also stands in for a locale that the runtime lacks.
        return call(Object.assign([...args], { [position]: [...listed, locale] }));
      },
    })),
  );
}

/** The runtime's message that applications most often copy into one of their own. */
const REWORDED_JSON: Interception = {
  owner: JSON,
  name: "parse",
  around(call, args) {
    try {
      return call(args);
    } catch (error) {
      if (error instanceof SyntaxError) error.message = `Reworded: ${error.message}`;
      throw error;
    }
  },
};

/** Changes the whole process, and gives the function that changes it back. */
export function moveTo({ zone, locale }: Place): () => void {
  const home = env.TZ;
  env.TZ = zone;
  const restore = intercept([...localeInterceptions(locale), REWORDED_JSON]);
  return () => {
    restore();
    if (home === undefined) delete env.TZ;
    else env.TZ = home;
  };
}

export function inPlace<T>(place: Place, action: () => T): T {
  const moveBack = moveTo(place);
  try {
    return action();
  } finally {
    moveBack();
  }
}

/** False on a worker thread, which has the zone of its process. */
export function canChangeZone(): boolean {
  const [first, second] = PLACES.map((place) => inPlace(place, () => new Date(2000, 0).getTime()));
  return first !== second;
}
