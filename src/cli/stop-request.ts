/** "disconnect" comes when a parent that holds an IPC channel goes away, however it died. */
const STOP_EVENTS = ["SIGTERM", "SIGINT", "disconnect"] as const;

/** Resolves when a server in the foreground is asked to stop. A second signal kills it. */
export function stopRequest(): Promise<void> {
  return new Promise((resolve) => {
    for (const event of STOP_EVENTS) process.once(event, () => resolve());
    if (process.send && !process.connected) resolve();
  });
}
