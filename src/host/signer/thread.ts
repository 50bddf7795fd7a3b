/** ThreshSign on a thread of its own. The calls of one tick travel in one message, and so do the answers. */
import { Worker } from "node:worker_threads";
import { detach } from "../../formats/bytes.js";
import type { SignerAnswer, SignerCall } from "../../formats/generated/signer.js";
import { CallingSigner, type Settle } from "./calls.js";
import type { Component } from "./component.js";
import type { OpenSigner, SignerEvents } from "./handle.js";

export type ToSigner = SignerCall[] | "close";

export type FromSigner =
  | { kind: "opened"; locked: boolean }
  | { kind: "answers"; answers: SignerAnswer[] }
  | { kind: "warning"; message: string; cause: string }
  /** A cloned error loses the fields that the system gave it. */
  | { kind: "failed"; error: Error; fields: Pick<NodeJS.ErrnoException, "code" | "path"> };

class ThreadSigner extends CallingSigner implements OpenSigner {
  readonly signer = this;
  /** Rejects only once the thread has ended, and let go of the signer's lock. */
  readonly opened: Promise<void>;
  readonly #worker: Worker;
  readonly #events: SignerEvents;
  /** Gives what went wrong first, if anything did. */
  readonly #ended: Promise<Error | undefined>;
  #unsent: SignerCall[] = [];
  /** Of all unanswered calls, oldest first. */
  readonly #settles: Settle[] = [];
  #phase: "opening" | "open" | "closed" = "opening";
  #locked = false;
  #failure: Error | undefined;

  constructor(component: Component, events: SignerEvents) {
    super(component.instances);
    this.#events = events;
    const file = new URL("./thread-worker.js", import.meta.url);
    const worker = (this.#worker = new Worker(file, {
      workerData: detach(component),
      execArgv: [],
    }));
    worker.on("error", (error: Error) => this.#fail(error));
    this.#ended = new Promise((resolve) => {
      worker.once("exit", () => {
        if (this.#phase !== "closed") this.#fail(new Error("The signer's thread has ended"));
        resolve(this.#failure);
      });
    });
    this.opened = new Promise((resolve, reject) => {
      void this.#ended.then(reject);
      worker.on("message", (message: FromSigner) => this.#receive(message, resolve));
    });
  }

  state(): ReturnType<OpenSigner["state"]> {
    return this.#locked ? "locked" : "ready";
  }

  protected send(call: SignerCall, settle: Settle): void {
    if (this.#phase !== "open") return;
    this.#settles.push(settle);
    if (this.#unsent.push(detach(call)) > 1) return;
    process.nextTick(() => {
      if (this.#phase === "open") this.#post(this.#unsent);
      this.#unsent = [];
    });
  }

  /** A save in flight finishes, and is not answered. */
  async close(): Promise<void> {
    const reported = this.#failure;
    if (this.#phase === "open") this.#post("close");
    this.#phase = "closed";
    const failure = await this.#ended;
    if (failure && !reported) throw failure;
  }

  #post(message: ToSigner): void {
    this.#worker.postMessage(message);
  }

  #receive(message: FromSigner, onOpened: () => void): void {
    switch (message.kind) {
      case "opened":
        this.#phase = "open";
        this.#locked = message.locked;
        return onOpened();
      case "answers":
        return this.#settle(message.answers);
      case "warning":
        return this.#events.onWarning(message.message, message.cause);
      case "failed":
        return this.#fail(Object.assign(message.error, message.fields));
    }
  }

  #settle(answers: readonly SignerAnswer[]): void {
    const settles = this.#settles.splice(0, answers.length);
    answers.forEach((answer, i) => {
      this.#locked ||= answer.locked;
      if (this.#phase === "open") settles[i]?.(answer);
    });
  }

  #fail(error: Error): void {
    if (this.#failure) return;
    this.#failure = error;
    if (this.#phase === "open") this.#events.onFailure(error);
  }
}

export async function openOnThread(
  component: Component,
  events: SignerEvents,
): Promise<OpenSigner> {
  const signer = new ThreadSigner(component, events);
  await signer.opened;
  return signer;
}
