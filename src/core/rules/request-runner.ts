import { toHex } from "../../formats/bytes.js";
import type { RoleName } from "../../formats/cluster/configuration.js";
import { Outcome, type Request, Target } from "../../formats/generated/client.js";
import type { Results, SessionRow } from "../../formats/generated/state.js";
import { AccessCommands, type KeyTable } from "./access.js";
import type { Answer } from "./block-result.js";
import { CommandRunner } from "./command-runner.js";
import type { Constants } from "./constants.js";
import type { RuleContext } from "./context.js";
import { RationingByKey } from "./key-budgets.js";
import { Leaves } from "./leaves.js";
import type { Pooling } from "./pooling.js";
import { type Rationing, RationingBySize } from "./rationing.js";
import type { GoodAssign, ParsedRequest } from "./requests.js";
import { Room } from "./room.js";
import type { Range } from "./rows.js";
import type { SessionCache } from "./session-cache.js";
import { Sessions, storedBytesOf } from "./sessions.js";
import type { WriteSet } from "./write-set.js";

/** Why a request has not ended yet: it needs this range, or it has used up its caller's turn. */
export type Pause = Range | "turn-over";

/** A known key, as the application sees it. */
interface Caller {
  readonly client: string;
  readonly role: RoleName;
}

/** A request that has begun to run, and may have paused. */
interface Running {
  readonly session: SessionRow;
  readonly caller: Caller;
  readonly results: Uint8Array[];
  readonly failed: number[];
  resultBytes: number;
}

/** Executes one block's requests exactly once each, in their sessions' order. */
export class RequestRunner {
  readonly runner: CommandRunner;
  readonly access: AccessCommands;
  readonly room: Room;
  readonly answers: Answer[] = [];
  readonly leaves: Leaves;
  readonly costs = new Map<string, number>();
  commands = 0;
  private readonly constants: Constants;
  private readonly sessions: Sessions;
  private readonly rationing: Rationing;
  /** By `toKey` of their keys, since the last access command. */
  private readonly callers = new Map<string, Caller>();
  private running: Running | undefined;
  /** The meter's reading when the request in hand began. */
  private spentBefore = 0;

  constructor(
    private readonly context: RuleContext,
    private readonly keys: KeyTable,
    private readonly writeSet: WriteSet,
    cache: SessionCache,
    private readonly height: number,
    /** Application commands run so far, in all blocks. */
    public sequence: number,
    pooling: Pooling | undefined,
  ) {
    this.leaves = new Leaves(context.crypto.hash, pooling);
    const constants = (this.constants = context.constants);
    this.runner = new CommandRunner(constants, writeSet);
    this.access = new AccessCommands(constants, keys, writeSet, this.runner);
    this.room = new Room(context, writeSet);
    this.sessions = new Sessions(context, keys, writeSet, cache, height, (key, bytes) =>
      this.rationing.onStored?.(key, bytes),
    );
    const parts = { context, writeSet, sessions: this.sessions, room: this.room, height };
    const { keyBudgets } = constants;
    this.rationing = keyBudgets
      ? new RationingByKey(parts, keyBudgets)
      : new RationingBySize(parts);
  }

  assign({ assign, session: name }: GoodAssign): void {
    if (!this.keys.roleOf(this.writeSet, assign.key)) return;
    const session = this.sessions.use(name, assign, assign.coordinator);
    if (!session || assign.number <= session.assignNumber) return;
    session.assignNumber = assign.number;
    session.coordinator = assign.coordinator;
    this.context.observe({ kind: "step", step: "assign-executed" });
  }

  /** Runs a properly signed request. After a pause, call it again. */
  run(parsed: ParsedRequest, turnOver: () => boolean): Pause | undefined {
    const { meter } = this.writeSet;
    if (!this.running) {
      if (turnOver()) return "turn-over";
      this.spentBefore = meter.spent;
      meter.request(parsed.signed.body.length);
      this.running = this.admit(parsed);
    }
    if (this.running) {
      const pause = this.runCommands(parsed.request, this.running, turnOver);
      if (pause) return pause;
      this.conclude(parsed, this.running);
      this.running = undefined;
    }
    const { key } = parsed;
    this.costs.set(key, (this.costs.get(key) ?? 0) + meter.spent - this.spentBefore);
    return undefined;
  }

  finish(): void {
    for (const key of this.access.revoked) this.sessions.evictAll(key);
    this.sessions.flush();
    this.rationing.finish?.(this.access.revoked);
  }

  /** Answers at once every request but one whose commands are next in its session. */
  private admit(parsed: ParsedRequest): Running | undefined {
    const { request } = parsed;
    const { resultOverheadBytes, sessionRepliesMax, sessionReplyBytesMax } = this.constants;
    const caller = this.callerOf(parsed);
    if (!caller) return this.answer(parsed, Outcome.OUTCOME_UNAUTHORIZED);
    if (this.rationing.shut) return this.answer(parsed, Outcome.OUTCOME_RETRY);
    const session = this.sessions.use(parsed.session, request, request.coordinator);
    if (!session) return this.answer(parsed, Outcome.OUTCOME_EXPIRED);

    this.sessions.release(parsed.session, session, request.acknowledged, parsed.key);
    const storedBytes = storedBytesOf(session);
    this.writeSet.bytes += session.replies.length * resultOverheadBytes;
    if (request.commands.length === 0) return this.answer(parsed, Outcome.OUTCOME_RAN);
    if (this.sessions.hasRun(session, request.first)) return this.repeat(parsed, session);
    const full = session.replies.length >= sessionRepliesMax || storedBytes >= sessionReplyBytesMax;
    if (request.first > session.next || full || !this.rationing.begin(parsed, session)) {
      return this.answer(parsed, Outcome.OUTCOME_RETRY);
    }
    return { session, caller, results: [], failed: [], resultBytes: 0 };
  }

  private callerOf({ key, request }: ParsedRequest): Caller | undefined {
    const known = this.callers.get(key);
    const role = known ? undefined : this.keys.roleOf(this.writeSet, request.key);
    if (!role) return known;
    const caller = { client: toHex(request.key), role };
    this.callers.set(key, caller);
    return caller;
  }

  /** The stored root is proved again, so other commands under the same numbers get no receipt. */
  private repeat(parsed: ParsedRequest, session: SessionRow): undefined {
    const stored = session.replies.find((reply) => reply.first === parsed.request.first);
    if (!stored) return this.answer(parsed, Outcome.OUTCOME_RELEASED);
    if (stored.size === 0) return this.answer(parsed, Outcome.OUTCOME_EXPIRED);
    this.leaves.completeNow();
    const ran = this.rationing.recall(parsed, stored);
    if (!ran) return this.answer(parsed, Outcome.OUTCOME_RETRY);
    this.context.observe({ kind: "step", step: "repeat-answered" });
    return this.answer(parsed, Outcome.OUTCOME_RAN, ran);
  }

  private runCommands(
    request: Request,
    running: Running,
    turnOver: () => boolean,
  ): Pause | undefined {
    const { results, failed } = running;
    const { client, role } = running.caller;
    const caller = { client, role, height: this.height, sequence: 0 };
    const forApplication = request.target === Target.TARGET_APPLICATION;
    if (!forApplication) this.callers.clear();
    while (results.length < request.commands.length) {
      const command = request.commands[results.length] as Uint8Array;
      caller.sequence = this.sequence + 1;
      this.writeSet.meter.command(command.length);
      const outcome = forApplication
        ? this.runner.runApplication(this.context.app, command, caller)
        : this.runner.run(() => this.access.execute(command, request.key, role));
      if (outcome.kind === "needs-range") return outcome.range;
      if (forApplication) {
        this.sequence++;
        this.writeSet.changes?.nextCommand();
      }
      if (outcome.kind === "failed") failed.push(results.length);
      results.push(outcome.result);
      running.resultBytes += outcome.result.length + this.constants.resultOverheadBytes;
      if (running.resultBytes >= this.constants.requestResultBytesMax) break;
      if (!this.rationing.mayGoOn()) break;
      if (turnOver()) return "turn-over";
    }
    return undefined;
  }

  private conclude(
    parsed: ParsedRequest,
    { session, results, failed, resultBytes }: Running,
  ): void {
    const ran = { target: parsed.request.target, results, failed };
    this.leaves.addFresh(parsed, ran, this.sessions.keep(parsed, session, ran));
    this.rationing.end?.();
    this.commands += results.length;
    this.writeSet.bytes += resultBytes;
    this.record(parsed, Outcome.OUTCOME_RAN, results, failed, true);
  }

  /** For a request in which nothing runs. `ran` is what it came to before. */
  private answer(parsed: ParsedRequest, outcome: Outcome, ran?: Results): undefined {
    this.leaves.addStale(parsed, outcome, ran);
    this.record(parsed, outcome, ran?.results ?? [], ran?.failed ?? [], false);
    return undefined;
  }

  private record(
    { request, id, key, signed }: ParsedRequest,
    outcome: Outcome,
    results: Uint8Array[],
    failed: number[],
    fresh: boolean,
  ): void {
    this.answers.push({ id, key, requestBytes: signed.body.length, outcome, results, failed });
    if (!this.room.full) this.writeSet.bytes += this.constants.answerOverheadBytes;
    this.context.observe({
      kind: "request",
      height: this.height,
      request,
      outcome,
      fresh,
      results,
    });
  }
}
