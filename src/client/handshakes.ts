/**
 * Has a process's connections to one replica take turns at their handshakes. A replica drops the oldest
 * of too many from one address, so thousands of clients that fail over together would undo each other.
 */

/** A quarter of what a replica allows one address, which other processes may share. */
const AT_ONCE = 128;

interface Line {
  running: number;
  /** In order of arrival. */
  readonly waiting: Set<() => void>;
}

/** Only addresses with a handshake under way. */
const lines = new Map<string, Line>();

/**
 * Calls `begin`, at once if there is room. Gives the function to call when the handshake has ended or
 * is no longer wanted, which may be called again.
 */
export function takeTurn(address: string, begin: () => void): () => void {
  const line = lines.get(address) ?? { running: 0, waiting: new Set() };
  lines.set(address, line);
  let ended = false;
  if (line.running < AT_ONCE) {
    line.running++;
    begin();
  } else line.waiting.add(begin);
  return () => {
    if (ended) return;
    ended = true;
    if (line.waiting.delete(begin)) return;
    const [next] = line.waiting;
    if (next) {
      line.waiting.delete(next);
      next();
    } else if (--line.running === 0) lines.delete(address);
  };
}
