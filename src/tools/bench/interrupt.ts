const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Turns Ctrl-C and its like into an abort, and once `run` has cleaned up, dies of that signal. */
export async function interruptible<T>(run: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  let received: NodeJS.Signals | undefined;
  // A second signal is taken too: npm forwards the Ctrl-C that the terminal has already sent.
  const stop = (name: NodeJS.Signals): void => {
    received ??= name;
    controller.abort(new Error("Interrupted"));
  };
  for (const name of SIGNALS) process.on(name, stop);
  try {
    return await run(controller.signal);
  } finally {
    for (const name of SIGNALS) process.off(name, stop);
    if (received) process.kill(process.pid, received);
  }
}
