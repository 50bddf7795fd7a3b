import { renameSync, writeFileSync } from "node:fs";
import { Session } from "node:inspector";

/** Takes a CPU profile of this thread. Its file appears whole. */
export class Recorder {
  #session = new Session();
  #running = false;

  constructor(file) {
    this.file = file;
    this.#session.connect();
    this.#session.post("Profiler.enable");
  }

  toggle() {
    this.#running = !this.#running;
    if (this.#running) return this.#session.post("Profiler.start");
    this.#session.post("Profiler.stop", (error, answer) => {
      if (error) throw error;
      writeFileSync(`${this.file}.part`, JSON.stringify(answer.profile));
      renameSync(`${this.file}.part`, this.file);
    });
  }
}
