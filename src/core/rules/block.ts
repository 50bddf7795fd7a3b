import { toHex } from "../../formats/bytes.js";
import type { RoleName } from "../../formats/cluster/configuration.js";
import { Outcome, type Request, Target } from "../../formats/generated/client.js";
import type { Results, SessionRow } from "../../formats/generated/state.js";
import {
  BLOCK_BYTES_MAX,
  REQUEST_RESULT_BYTES_MAX,
  SESSION_REPLIES_MAX,
  SESSION_REPLY_BYTES_MAX,
} from "../../formats/limits.js";
import { commandTree, requestLeaf } from "../../formats/statements.js";
import type { Env } from "../env.js";
import { AccessCommands, type KeyTable } from "./access.js";
import { CommandRunner } from "./command-runner.js";
import type { GoodAssign, ParsedRequest } from "./requests.js";
import { type Range, sessionRow } from "./rows.js";
import { Sessions } from "./sessions.js";
import { WriteSet } from "./write-set.js";

/** What one request came to. Its place in the block's list is its place in the block's tree. */
export interface Answer {
  readonly id: string;
  readonly outcome: Outcome;
  readonly results: Uint8Array[];
  readonly failed: number[];
  readonly leaf: Uint8Array;
}

/** A request that has begun to run, and may have paused for a scan. */
interface Running {
  readonly session: SessionRow;
  readonly role: RoleName;
  readonly results: Uint8Array[];
  readonly failed: number[];
  resultBytes: number;
}

const ANSWER_OVERHEAD_BYTES = 256;
const RESULT_OVERHEAD_BYTES = 16;

/** Executes one block's requests exactly once each, in their sessions' order. */
export class Block {
  readonly writeSet: WriteSet;
  readonly runner: CommandRunner;
  readonly access: AccessCommands;
  readonly answers: Answer[] = [];
  commands = 0;
  private readonly sessions: Sessions;
  private running: Running | undefined;
  /** The instance whose requests run now, the write set's bytes that are not its, and the others' own. */
  private instance = -1;
  private othersBytes = 0;
  private readonly spentBytes = new Map<number, number>();

  constructor(
    private readonly env: Env,
    private readonly keys: KeyTable,
    readonly height: number,
    /** Application commands run so far, in all blocks. */
    public sequence: number,
  ) {
    this.writeSet = new WriteSet(env.state);
    this.runner = new CommandRunner(this.writeSet);
    this.access = new AccessCommands(keys, this.writeSet, this.runner);
    this.sessions = new Sessions(env, keys, this.writeSet, height);
    if (height === 1) keys.writeFounders(this.writeSet);
  }

  assign({ assign }: GoodAssign): void {
    if (!this.keys.roleOf(this.writeSet, assign.key)) return;
    const session = this.sessions.use(assign, assign.coordinator);
    if (!session || assign.number <= session.assignNumber) return;
    session.assignNumber = assign.number;
    session.coordinator = assign.coordinator;
    this.env.count("assign-executed");
  }

  /** The requests that follow came through this instance. */
  turnTo(instance: number): void {
    this.spentBytes.set(this.instance, this.writeSet.bytes - this.othersBytes);
    this.othersBytes = this.writeSet.bytes - (this.spentBytes.get(instance) ?? 0);
    this.instance = instance;
  }

  /** Runs a properly signed request. If it gives a range, supply that and call it again. */
  run(parsed: ParsedRequest): Range | undefined {
    const running = (this.running ??= this.admit(parsed));
    if (!running) return undefined;
    const range = this.runCommands(parsed.request, running);
    if (range) return range;
    this.running = undefined;

    const { target, commands } = parsed.request;
    const { session, results, failed } = running;
    const commandsRoot = commandTree(this.env.crypto.hash, commands, results, failed).root;
    const ran = { target, commandsRoot, results, failed };
    this.sessions.keep(parsed.request, session, ran);
    this.commands += results.length;
    this.writeSet.bytes += running.resultBytes;
    this.answer(parsed, Outcome.OUTCOME_RAN, ran, true);
    return undefined;
  }

  finish(): void {
    for (const key of this.access.revoked) this.sessions.evictAll(key);
    this.sessions.flush();
  }

  /** Each instance has a share even of a full block. Otherwise the first could shut out the rest. */
  private get full(): boolean {
    const { bytes } = this.writeSet;
    if (bytes < BLOCK_BYTES_MAX) return false;
    const hadShare = (bytes - this.othersBytes) * this.env.replicas >= BLOCK_BYTES_MAX;
    return hadShare || bytes >= 2 * BLOCK_BYTES_MAX;
  }

  /** Answers at once every request but one whose commands are next in its session. */
  private admit(parsed: ParsedRequest): Running | undefined {
    const { request } = parsed;
    const role = this.keys.roleOf(this.writeSet, request.key);
    if (!role) return this.answer(parsed, Outcome.OUTCOME_UNAUTHORIZED);
    if (this.full) return this.answer(parsed, Outcome.OUTCOME_RETRY);
    const session = this.sessions.use(request, request.coordinator);
    if (!session) return this.answer(parsed, Outcome.OUTCOME_EXPIRED);

    this.sessions.release(sessionRow(request), session, request.acknowledged);
    const storedBytes = session.replies.reduce((sum, reply) => sum + reply.size, 0);
    this.writeSet.bytes += session.replies.length * RESULT_OVERHEAD_BYTES;
    if (request.commands.length === 0) return this.answer(parsed, Outcome.OUTCOME_RAN);
    if (request.first < session.next) return this.repeat(parsed, session);
    const full =
      session.replies.length >= SESSION_REPLIES_MAX || storedBytes >= SESSION_REPLY_BYTES_MAX;
    if (request.first > session.next || full) return this.answer(parsed, Outcome.OUTCOME_RETRY);
    return { session, role, results: [], failed: [], resultBytes: 0 };
  }

  /** The stored root is proved again, so other commands under the same numbers get no receipt. */
  private repeat(parsed: ParsedRequest, session: SessionRow): undefined {
    const stored = session.replies.find((reply) => reply.first === parsed.request.first);
    if (!stored) return this.answer(parsed, Outcome.OUTCOME_RELEASED);
    this.env.count("repeat-answered");
    const ran = this.sessions.recall(parsed.request, stored.first);
    this.writeSet.bytes += stored.size + stored.count * RESULT_OVERHEAD_BYTES;
    return this.answer(parsed, Outcome.OUTCOME_RAN, ran);
  }

  private runCommands(request: Request, running: Running): Range | undefined {
    const { role, results, failed } = running;
    const context = { client: toHex(request.key), role, height: this.height, sequence: 0 };
    const forApplication = request.target === Target.TARGET_APPLICATION;
    while (results.length < request.commands.length) {
      const command = request.commands[results.length] as Uint8Array;
      context.sequence = this.sequence + 1;
      const outcome = forApplication
        ? this.runner.runApplication(this.env.app, command, context)
        : this.runner.run(() => this.access.execute(command, request.key, role));
      if (outcome.kind === "needs-range") return outcome.range;
      if (forApplication) this.sequence++;
      if (outcome.kind === "failed") failed.push(results.length);
      results.push(outcome.result);
      running.resultBytes += outcome.result.length + RESULT_OVERHEAD_BYTES;
      if (running.resultBytes >= REQUEST_RESULT_BYTES_MAX || this.full) break;
    }
    return undefined;
  }

  private answer(parsed: ParsedRequest, outcome: Outcome, ran?: Results, fresh = false): undefined {
    const { request, digest, id } = parsed;
    const { target = request.target, results = [], failed = [], commandsRoot = digest } = ran ?? {};
    const named = { ...request, target };
    const leaf = requestLeaf(this.env.crypto.hash, named, outcome, results.length, commandsRoot);
    this.answers.push({ id, outcome, results, failed, leaf });
    if (!this.full) this.writeSet.bytes += ANSWER_OVERHEAD_BYTES;
    this.env.observe({ kind: "request", height: this.height, request, outcome, fresh, results });
    return undefined;
  }
}
