/** `destiny-bft/testing`: runs an application in this process, and checks that it is deterministic. */
import { CALL_OPTIONS, checkSubmitOptions, toBytes } from "../client/arguments.js";
import { CommandFailedError, NotRunError } from "../client/errors.js";
import { parseFailure } from "../client/results.js";
import { type Application, defineApp } from "../core/application.js";
import { APPLICATION_PREFIX } from "../core/rules/rows.js";
import { withLessStack } from "../core/rules/stack.js";
import { describeInVersion1, describePortably } from "../core/rules/thrown.js";
import { copyBytes, toKey } from "../formats/bytes.js";
import type { RoleName } from "../formats/cluster/configuration.js";
import { COMMAND_BYTES_MAX, KIB } from "../formats/limits.js";
import { AppModule } from "./app-module.js";
import { canChangeZone, inPlace, type Place, PLACES } from "./places.js";
import { differenceOf, runTrial, type StateView, type Step, type Trial } from "./trial.js";
import { warnOnce } from "./warnings.js";

/** Replicas that ran this application could end up different, and would stop. */
export class NotDeterministicError extends Error {
  /** The name of the class. */
  override readonly name = "NotDeterministicError";
}

/** Who sends a command in a test. */
export interface Caller {
  /** What the application sees as `client`. Any text will do in a test. */
  readonly client?: string | undefined;
  /** By default "admin". */
  readonly role?: RoleName | undefined;
}

/** An application with a store of its own, in memory. */
export interface AppTester {
  /**
   * Runs a command in a block of its own, after all earlier calls. Rejects as a real client does if
   * the command fails, and with `NotDeterministicError` if a second run differs from the first.
   */
  submit(command: Uint8Array | string, caller?: Caller): Promise<{ result: Uint8Array }>;
  /** What is stored under a key now. */
  get(key: Uint8Array | string): Uint8Array | undefined;
  /** Runs every command again, last first, each on the state that it had. Call it to end a test. */
  replay(): Promise<void>;
}

type Versions = { height: number; value: Uint8Array | undefined }[];

const DEFAULT_CLIENT = "00".repeat(32);
/** A `KvClient` passes on a real client's options. */
const SUBMIT_OPTIONS = ["client", "role", ...CALL_OPTIONS];
const NO_RECEIPT = {
  get receipt(): never {
    throw new Error("A command that is run by testApp has no receipt");
  },
};
/** Three quarters of Node's stack. Optimised code was measured to go 3.7 times as deep as new code. */
const SPARE_STACK_BYTES = 736 * KIB;

function fail(app: Application, { context }: Step, fault: string): never {
  throw new NotDeterministicError(
    `${app.name} is not deterministic at command ${context.sequence}: ${fault}. ` +
      `Take all input from the command and its context, and keep all state in the store`,
  );
}

function abroad({ zone, locale }: Place): string {
  return `in the time zone ${zone}, with the locale ${locale} and with JSON.parse's errors reworded`;
}

/** The trial's rules are the newest. Version 1's are frozen, and keep more of the runtime's text. */
function checkVersion1(app: Application, { thrown }: Trial): void {
  if (!(thrown instanceof Error) || describeInVersion1(thrown) === describePortably(thrown)) return;
  warnOnce(
    `${app.name} let an error of Node's own escape. A version 1 cluster records its wording, so ` +
      `replicas on different versions of Node would differ. Catch it, and throw a plain Error`,
  );
}

/**
 * Takes an application, or the path or URL of the module whose default export it is, in JavaScript
 * or TypeScript. With a module, each command also runs on a fresh copy of it and of its imports,
 * which finds more state kept outside the store.
 */
export async function testApp(source: Application | string | URL): Promise<AppTester> {
  const isModule = typeof source === "string" || source instanceof URL;
  const module = isModule ? new AppModule(source) : undefined;
  const app = module ? await module.load() : defineApp(source as Application);
  if (!canChangeZone()) {
    warnOnce("testApp cannot vary the time zone on a worker thread. Run the tests in processes");
  }
  const rows = new Map<string, Versions>();
  const history: { step: Step; trial: Trial }[] = [];
  let turn: Promise<unknown> = Promise.resolve();

  function inTurn<T>(action: () => Promise<T> | T): Promise<T> {
    const result = turn.then(action);
    turn = result.catch(() => undefined);
    return result;
  }

  function stateBefore(height: number): StateView {
    return {
      get: (key) => rows.get(key)?.findLast((version) => version.height < height)?.value,
      keys: () => rows.keys(),
    };
  }

  function confirm(on: Application, step: Step, first: Trial, when: string): void {
    const again = runTrial(on, step);
    const difference = differenceOf(first, again);
    const fault = again.offence ?? (difference && `it ${difference} ${when}`);
    if (fault) fail(app, step, fault);
  }

  async function run(command: Uint8Array, caller: Caller): Promise<{ result: Uint8Array }> {
    const { client = DEFAULT_CLIENT, role = "admin" } = caller;
    const height = history.length + 1;
    const context = { client, role, height, sequence: height };
    const step = { command, context, state: stateBefore(height) };
    const trial = runTrial(app, step);
    if (trial.offence) fail(app, step, trial.offence);
    confirm(app, step, trial, "when it was run again");
    for (const place of PLACES) inPlace(place, () => confirm(app, step, trial, abroad(place)));
    if (module) {
      const place = height % 2 === 1 ? PLACES[0] : PLACES[1];
      const copy = await module.reload(place);
      inPlace(place, () =>
        confirm(copy, step, trial, `after a restart in ${place.zone}, under ${place.locale}`),
      );
    }
    const shallow = withLessStack(SPARE_STACK_BYTES, () => runTrial(app, step));
    if (differenceOf(trial, shallow)) {
      throw new NotDeterministicError(
        `${app.name} is not deterministic at command ${height}: it depends on the depth of the ` +
          `stack, which differs between replicas. Refuse input that nests deeper than a fixed limit`,
      );
    }

    history.push({ step, trial });
    for (const [key, value] of trial.writes) {
      const versions = rows.get(key) ?? [];
      versions.push({ height, value });
      rows.set(key, versions);
    }
    if (!trial.failed) return { result: new Uint8Array(trial.result) };
    checkVersion1(app, trial);
    const { code, message } = parseFailure(trial.result);
    throw Object.assign(new CommandFailedError(code, message, NO_RECEIPT), { cause: trial.thrown });
  }

  return {
    async submit(command, caller = {}) {
      checkSubmitOptions(caller, SUBMIT_OPTIONS);
      const bytes = toBytes(command, "command");
      if (bytes.length <= COMMAND_BYTES_MAX) {
        const copy = copyBytes(bytes);
        return inTurn(() => run(copy, caller));
      }
      const message = `The command has ${bytes.length} bytes; the limit is ${COMMAND_BYTES_MAX}`;
      throw new NotRunError("limit", message);
    },
    get(key) {
      const value = stateBefore(Infinity).get(APPLICATION_PREFIX + toKey(toBytes(key, "key")));
      return value && new Uint8Array(value);
    },
    replay: () =>
      inTurn(() => {
        for (const { step, trial } of history.toReversed()) {
          confirm(app, step, trial, "when it was run again after later commands");
        }
      }),
  };
}
