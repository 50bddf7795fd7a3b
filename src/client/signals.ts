/** Ties calls to AbortSignals, with one listener on a signal however many calls share it. */
export class Signals<Call> {
  private readonly watched = new Map<AbortSignal, { calls: Set<Call>; listener: () => void }>();

  constructor(private readonly abort: (call: Call, reason: unknown) => void) {}

  watch(signal: AbortSignal, call: Call): void {
    let entry = this.watched.get(signal);
    if (!entry) {
      const calls = new Set<Call>();
      const listener = (): void => calls.forEach((each) => this.abort(each, signal.reason));
      this.watched.set(signal, (entry = { calls, listener }));
      signal.addEventListener("abort", listener);
    }
    entry.calls.add(call);
  }

  forget(signal: AbortSignal, call: Call): void {
    const entry = this.watched.get(signal);
    if (!entry?.calls.delete(call) || entry.calls.size > 0) return;
    signal.removeEventListener("abort", entry.listener);
    this.watched.delete(signal);
  }
}
