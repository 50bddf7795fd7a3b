/** The call stack, whose end lies at another depth in each process. */

/** By their size in bytes. */
const fillers = new Map<number, undefined[]>();

/** Calls `run` with so many bytes of the stack taken up, or overflows if it has not that many. */
export function withLessStack<T>(bytes: number, run: () => T): T {
  // Each argument takes a word.
  const filler = fillers.get(bytes) ?? Array.from({ length: bytes / 8 }, () => undefined);
  fillers.set(bytes, filler);
  return Reflect.apply(run, undefined, filler) as T;
}
