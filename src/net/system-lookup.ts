/**
 * The system's resolver, such that a name that hangs holds up no other. Node runs two lookups at
 * once, on the threads that file I/O uses, and cannot cancel one. Its DNS client has no such limit,
 * but knows neither the hosts file nor search domains. So one lookup at a time runs in this process,
 * and those that it would keep waiting go to a helper process with threads to spare.
 */
import { type ChildProcess, spawn } from "node:child_process";
import dns, { type LookupAddress } from "node:dns";
import type { LookupFunction } from "node:net";
import { basename } from "node:path";

/** How long a lookup waits for the one before it. */
const WAIT_MS = 250;
/** After a lookup this long, the next ones do not risk this process's threads. */
const HUNG_MS = 2000;
const HELPER_LOOKUPS_MAX = 32;
const HELPER_IDLE_MS = 30_000;
/** A helper that could not run is tried again after this. */
const HELPER_RETRY_MS = 10_000;

/** Given as text so that it survives a bundler. An ordinary exit would wait for its lookups. */
const HELPER_PROGRAM = `
  // Signals to the whole group come here too. SIGUSR1 would open the debugger.
  for (const signal of ["SIGUSR1", "SIGHUP"]) process.on(signal, () => {});
  process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
  process.on("message", ({ id, host, hints }) =>
    require("node:dns").lookup(host, { all: true, hints }, (error, found) =>
      process.send({ id, code: error?.code, found }, () => {})));`;

interface Question {
  readonly host: string;
  readonly hints: number;
  readonly done: (error: NodeJS.ErrnoException | null, found: LookupAddress[]) => void;
}

interface Answer {
  readonly id: number;
  readonly code?: string;
  readonly found?: LookupAddress[];
}

const waiting = new Map<Question, NodeJS.Timeout>();
let runningHere = false;
/** A pool of one thread has none to lose. */
let wary = process.env["UV_THREADPOOL_SIZE"] === "1";
let helper: Helper | undefined;
/** In a program that embeds Node, the executable is that program. */
let helperRetryAtMs = /^node/i.test(basename(process.execPath)) ? 0 : Infinity;

class Helper {
  readonly questions = new Map<number, Question>();
  private readonly child: ChildProcess;
  private readonly idle = setTimeout(() => this.questions.size === 0 && this.end(), HELPER_IDLE_MS);
  private lastId = 0;

  constructor() {
    this.idle.unref();
    // Node gives lookups half of its threads.
    const env = {
      ...process.env,
      NODE_OPTIONS: "",
      UV_THREADPOOL_SIZE: `${2 * HELPER_LOOKUPS_MAX}`,
    };
    this.child = spawn(process.execPath, ["--eval", HELPER_PROGRAM], {
      env,
      stdio: ["ignore", "ignore", "ignore", "ipc"],
      windowsHide: true,
    });
    this.child.on("error", () => this.end()).on("exit", () => this.end());
    this.child.on("message", ({ id, code, found = [] }: Answer) => {
      const question = this.questions.get(id);
      this.questions.delete(id);
      this.idle.refresh();
      question?.done(code ? Object.assign(new Error(code), { code }) : null, found);
    });
    this.child.unref();
    this.child.channel?.unref();
  }

  ask(question: Question): void {
    const { host, hints } = question;
    this.questions.set(++this.lastId, question);
    // A child that could not be started has no channel, and reports an error next.
    if (this.child.connected) this.child.send({ id: this.lastId, host, hints });
  }

  private end(): void {
    if (helper === this) helper = undefined;
    clearTimeout(this.idle);
    if (this.child.connected) this.child.disconnect();
    if (this.questions.size > 0) helperRetryAtMs = performance.now() + HELPER_RETRY_MS;
    for (const question of this.questions.values()) askDirectly(question);
    this.questions.clear();
  }
}

function askDirectly({ host, hints, done }: Question): void {
  dns.lookup(host, { all: true, hints }, done);
}

function askHere(question: Question): void {
  const beganMs = performance.now();
  runningHere = true;
  askDirectly({
    ...question,
    done(error, found) {
      runningHere = false;
      wary ||= performance.now() - beganMs > HUNG_MS;
      const [next] = waiting.keys();
      if (next) stopWaiting(next, askHere);
      question.done(error, found);
    },
  });
}

function askHelper(question: Question): void {
  if (performance.now() < helperRetryAtMs) return askDirectly(question);
  try {
    if (!helper || helper.questions.size >= HELPER_LOOKUPS_MAX) helper = new Helper();
  } catch {
    // Node's permission model, for one, forbids child processes.
    helperRetryAtMs = performance.now() + HELPER_RETRY_MS;
    return askDirectly(question);
  }
  helper.ask(question);
}

function stopWaiting(question: Question, ask: (question: Question) => void): void {
  clearTimeout(waiting.get(question));
  waiting.delete(question);
  ask(question);
}

export const systemLookup: LookupFunction = (host, { hints = 0 }, done) => {
  const question = { host, hints, done };
  if (wary || helper) askHelper(question);
  else if (!runningHere) askHere(question);
  else waiting.set(question, setTimeout(stopWaiting, WAIT_MS, question, askHelper));
};
