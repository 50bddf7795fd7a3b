/** Replaces functions of the runtime for a while. */

type Callable = (...args: unknown[]) => unknown;

export interface Interception {
  readonly owner: object;
  readonly name: string;
  /** Runs in place of the function, or of `new` on it. `call` is the original. */
  around(call: (args: unknown[]) => unknown, args: unknown[], isNew: boolean): unknown;
}

/** Gives the function that puts the originals back. */
export function intercept(interceptions: readonly Interception[]): () => void {
  const undo = interceptions.map(({ owner, name, around }) => {
    const before = Object.getOwnPropertyDescriptor(owner, name);
    const value = new Proxy(Reflect.get(owner, name) as Callable, {
      apply: (original, self, args) =>
        around((given) => Reflect.apply(original, self, given), args, false),
      construct: (original, args, target) =>
        around((given) => Reflect.construct(original, given, target), args, true) as object,
    });
    Object.defineProperty(owner, name, { value, configurable: true, writable: true });
    return () => {
      if (before) Object.defineProperty(owner, name, before);
      else Reflect.deleteProperty(owner, name);
    };
  });
  return () => {
    for (const restore of undo.reverse()) restore();
  };
}
