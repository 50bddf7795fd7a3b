/** What signals do to a command. */
import { closeSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { isatty } from "node:tty";

/**
 * Node undoes what nohup asked for before any script runs. But nohup also takes the output off the
 * terminal, and a process that writes to no terminal loses nothing when one hangs up.
 */
const ON_TERMINAL = isatty(1) || isatty(2);

export const STOP_SIGNALS: readonly NodeJS.Signals[] = ON_TERMINAL
  ? ["SIGINT", "SIGTERM", "SIGHUP"]
  : ["SIGINT", "SIGTERM"];

export function ignoreStraySignals(): void {
  // Without a listener, this opens Node's debugger, and with it every secret, to any local user.
  process.on("SIGUSR1", () => {});
  if (!ON_TERMINAL) process.on("SIGHUP", () => {});
  // At its exit Node restores the modes of each open terminal, and aborts if that has hung up.
  const terminals = [0, 1, 2].filter((fd) => isatty(fd));
  process.once("exit", () => terminals.filter((fd) => !isatty(fd)).forEach((fd) => closeSync(fd)));
}

/** Resolves when a server in the foreground is asked to stop. A second signal kills it. */
export function stopRequest(): Promise<void> {
  return new Promise((resolve) => {
    // "disconnect" comes when a parent that holds an IPC channel goes away, however it died.
    for (const event of [...STOP_SIGNALS, "disconnect"]) process.once(event, () => resolve());
    // Both the shell and the system report a hang-up, and that is no request to hurry.
    process.on("SIGHUP", () => {});
    if (process.send && !process.connected) resolve();
  });
}

/**
 * Turns Ctrl-C and its like into an abort, and once `run` has cleaned up, dies of that signal.
 * Synchronous work is never cut short: it sees the abort only after it has yielded.
 */
export async function interruptible<T>(run: (signal: AbortSignal) => T | Promise<T>): Promise<T> {
  const controller = new AbortController();
  let received: NodeJS.Signals | undefined;
  // A second signal is taken too: npm forwards the Ctrl-C that the terminal has already sent.
  const stop = (name: NodeJS.Signals): void => {
    received ??= name;
    controller.abort(new Error("Interrupted"));
  };
  for (const name of STOP_SIGNALS) process.on(name, stop);
  try {
    return await run(controller.signal);
  } finally {
    // A signal is delivered when the loop polls, which it is sure to do only between two turns.
    await nextTurn();
    await nextTurn();
    for (const name of STOP_SIGNALS) process.off(name, stop);
    if (received) process.kill(process.pid, received);
  }
}

/** For a short synchronous step that must not be left half done. A signal takes effect after it. */
export function uninterrupted<T>(run: () => T): T {
  void interruptible(() => {});
  return run();
}
