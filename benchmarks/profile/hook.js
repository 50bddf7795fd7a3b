// Loaded into each replica with --import. One SIGUSR2 starts its profile, and the next writes it.
import { isMainThread } from "node:worker_threads";
import { Recorder } from "./recorder.js";

if (isMainThread) {
  const recorder = new Recorder(new URL(import.meta.url).searchParams.get("file"));
  process.on("SIGUSR2", () => recorder.toggle());
}
