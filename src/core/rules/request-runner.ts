import { toHex, toKey } from "../../formats/bytes.js";
import type { RoleName } from "../../formats/cluster/configuration.js";
import { Outcome, type Request, Target } from "../../formats/generated/client.js";
import type { Results, SessionRow } from "../../formats/generated/state.js";
import { commandTree, requestLeaf } from "../../formats/statements.js";
import { AccessCommands, type KeyTable } from "./access.js";
import type { Answer, CommandWrites } from "./block-result.js";
import { CommandRunner } from "./command-runner.js";
import type { Constants } from "./constants.js";
import type { RuleContext } from "./context.js";
import type { GoodAssign, ParsedRequest } from "./requests.js";
import { type Range, sessionRow } from "./rows.js";
import { Sessions } from "./sessions.js";
import type { WriteSet } from "./write-set.js";

/** A request that has begun to run, and may have paused for a scan. */
interface Running {
  readonly session: SessionRow;
  readonly role: RoleName;
  readonly results: Uint8Array[];
  readonly failed: number[];
  resultBytes: number;
}

/** Executes one block's requests exactly once each, in their sessions' order. */
export class RequestRunner {
  readonly runner: CommandRunner;
  readonly access: AccessCommands;
  readonly answers: Answer[] = [];
  readonly costs = new Map<string, number>();
  commands = 0;
  private readonly constants: Constants;
  private readonly sessions: Sessions;
  /** The commands that wrote, each with the write set's count after it. */
  private readonly writers: { answer: number; command: number; end: number }[] = [];
  private running: Running | undefined;
  /** The meter's reading when the request in hand began. */
  private spentBefore = 0;
  /**
   * The instance whose requests run now, the write set's bytes that are not its, and the others'
   * own.
   */
  private instance = -1;
  private othersBytes = 0;
  private readonly spentBytes = new Map<number, number>();

  constructor(
    private readonly context: RuleContext,
    private readonly keys: KeyTable,
    private readonly writeSet: WriteSet,
    private readonly height: number,
    /** Application commands run so far, in all blocks. */
    public sequence: number,
  ) {
    const constants = (this.constants = context.constants);
    this.runner = new CommandRunner(constants, writeSet);
    this.access = new AccessCommands(constants, keys, writeSet, this.runner);
    this.sessions = new Sessions(context, keys, writeSet, height);
  }

  assign({ assign }: GoodAssign): void {
    if (!this.keys.roleOf(this.writeSet, assign.key)) return;
    const session = this.sessions.use(assign, assign.coordinator);
    if (!session || assign.number <= session.assignNumber) return;
    session.assignNumber = assign.number;
    session.coordinator = assign.coordinator;
    this.context.observe({ kind: "step", step: "assign-executed" });
  }

  /** The requests that follow came through this instance. */
  turnTo(instance: number): void {
    this.spentBytes.set(this.instance, this.writeSet.bytes - this.othersBytes);
    this.othersBytes = this.writeSet.bytes - (this.spentBytes.get(instance) ?? 0);
    this.instance = instance;
  }

  /** Runs a properly signed request. If it gives a range, supply that and call it again. */
  run(parsed: ParsedRequest): Range | undefined {
    const range = this.proceed(parsed);
    if (!range) this.charge(parsed.request.key);
    return range;
  }

  private charge(key: Uint8Array): void {
    const { spent } = this.writeSet.meter;
    const name = toKey(key);
    this.costs.set(name, (this.costs.get(name) ?? 0) + spent - this.spentBefore);
  }

  private proceed(parsed: ParsedRequest): Range | undefined {
    const running = (this.running ??= this.admit(parsed));
    if (!running) return undefined;
    const range = this.runCommands(parsed.request, running);
    if (range) return range;
    this.running = undefined;

    const { target, commands } = parsed.request;
    const { session, results, failed } = running;
    const commandsRoot = commandTree(this.context.crypto.hash, commands, results, failed).root;
    const ran = { target, commandsRoot, results, failed };
    this.sessions.keep(parsed.request, session, ran);
    this.commands += results.length;
    this.writeSet.bytes += running.resultBytes;
    this.answer(parsed, Outcome.OUTCOME_RAN, ran, true);
    return undefined;
  }

  commandWrites(): CommandWrites[] {
    return this.writers.map(({ answer, command, end }, i) => {
      const writes = this.writeSet.between(this.writers[i - 1]?.end ?? 0, end);
      return { answer, command, writes };
    });
  }

  finish(): void {
    for (const key of this.access.revoked) this.sessions.evictAll(key);
    this.sessions.flush();
  }

  /** Each instance has a share even of a full block. Otherwise the first could shut out the rest. */
  private get full(): boolean {
    const { bytes } = this.writeSet;
    const { blockBytesShared, blockBytesMax } = this.constants;
    if (bytes < blockBytesShared) return false;
    const hadShare = (bytes - this.othersBytes) * this.context.replicas >= blockBytesShared;
    return hadShare || bytes >= blockBytesMax;
  }

  /** Answers at once every request but one whose commands are next in its session. */
  private admit(parsed: ParsedRequest): Running | undefined {
    const { request } = parsed;
    const { resultOverheadBytes, sessionRepliesMax, sessionReplyBytesMax } = this.constants;
    this.spentBefore = this.writeSet.meter.spent;
    this.writeSet.meter.request(parsed.signed.body.length);
    const role = this.keys.roleOf(this.writeSet, request.key);
    if (!role) return this.answer(parsed, Outcome.OUTCOME_UNAUTHORIZED);
    if (this.full) return this.answer(parsed, Outcome.OUTCOME_RETRY);
    const session = this.sessions.use(request, request.coordinator);
    if (!session) return this.answer(parsed, Outcome.OUTCOME_EXPIRED);

    this.sessions.release(sessionRow(request), session, request.acknowledged);
    const storedBytes = session.replies.reduce((sum, reply) => sum + reply.size, 0);
    this.writeSet.bytes += session.replies.length * resultOverheadBytes;
    if (request.commands.length === 0) return this.answer(parsed, Outcome.OUTCOME_RAN);
    if (this.sessions.hasRun(session, request.first)) return this.repeat(parsed, session);
    const full = session.replies.length >= sessionRepliesMax || storedBytes >= sessionReplyBytesMax;
    if (request.first > session.next || full) return this.answer(parsed, Outcome.OUTCOME_RETRY);
    return { session, role, results: [], failed: [], resultBytes: 0 };
  }

  /** The stored root is proved again, so other commands under the same numbers get no receipt. */
  private repeat(parsed: ParsedRequest, session: SessionRow): undefined {
    const stored = session.replies.find((reply) => reply.first === parsed.request.first);
    if (!stored) return this.answer(parsed, Outcome.OUTCOME_RELEASED);
    this.context.observe({ kind: "step", step: "repeat-answered" });
    const ran = this.sessions.recall(parsed.request, stored.first);
    this.writeSet.bytes += stored.size + stored.count * this.constants.resultOverheadBytes;
    return this.answer(parsed, Outcome.OUTCOME_RAN, ran);
  }

  private runCommands(request: Request, running: Running): Range | undefined {
    const { role, results, failed } = running;
    const caller = { client: toHex(request.key), role, height: this.height, sequence: 0 };
    const forApplication = request.target === Target.TARGET_APPLICATION;
    while (results.length < request.commands.length) {
      const command = request.commands[results.length] as Uint8Array;
      caller.sequence = this.sequence + 1;
      const start = this.writeSet.count;
      this.writeSet.meter.command(command.length);
      const outcome = forApplication
        ? this.runner.runApplication(this.context.app, command, caller)
        : this.runner.run(() => this.access.execute(command, request.key, role));
      if (outcome.kind === "needs-range") return outcome.range;
      if (forApplication) this.sequence++;
      if (outcome.kind === "failed") failed.push(results.length);
      const end = this.writeSet.count;
      if (end > start)
        this.writers.push({ answer: this.answers.length, command: results.length, end });
      results.push(outcome.result);
      running.resultBytes += outcome.result.length + this.constants.resultOverheadBytes;
      if (running.resultBytes >= this.constants.requestResultBytesMax || this.full) break;
    }
    return undefined;
  }

  private answer(parsed: ParsedRequest, outcome: Outcome, ran?: Results, fresh = false): undefined {
    const { request, digest, id } = parsed;
    const { target = request.target, results = [], failed = [], commandsRoot = digest } = ran ?? {};
    const named = { ...request, target };
    const leaf = requestLeaf(
      this.context.crypto.hash,
      named,
      outcome,
      results.length,
      commandsRoot,
    );
    this.answers.push({ id, outcome, results, failed, leaf });
    if (!this.full) this.writeSet.bytes += this.constants.answerOverheadBytes;
    this.context.observe({
      kind: "request",
      height: this.height,
      request,
      outcome,
      fresh,
      results,
    });
    return undefined;
  }
}
