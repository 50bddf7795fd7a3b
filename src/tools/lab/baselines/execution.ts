/** Runs decided batches and answers clients as the product does: one ExecProof for each block. */
import type { Application, CommandContext } from "../../../core/application.js";
import { TURN_MS } from "../../../core/timing/own-delay.js";
import type { Share } from "../../../crypto/contract.js";
import { defined } from "../../../formats/assert.js";
import { HASH_BYTES, toKey } from "../../../formats/bytes.js";
import { type ExecProof, Outcome, type Reply, Request } from "../../../formats/generated/client.js";
import { Batch } from "../../../formats/generated/entry.js";
import { MerkleTree } from "../../../formats/merkle.js";
import { blockBytes, type BlockStatement } from "../../../formats/statements.js";
import { combineMs } from "../model/costs.js";
import { DOMAIN } from "../model/world.js";
import type { Payloads } from "./payloads.js";
import type { PeerHost } from "./peer-host.js";

interface Parsed {
  readonly request: Request;
  readonly body: Uint8Array;
  readonly session: string;
}

/** Replicas share payload objects, so each is decoded once. */
const parsed = new WeakMap<Uint8Array, Parsed>();

function parse(payload: Uint8Array): Parsed {
  let entry = parsed.get(payload);
  if (!entry) {
    const { body } = defined(Batch.decode(payload).requests[0], "a batch's request");
    const request = Request.decode(body);
    parsed.set(payload, (entry = { request, body, session: toKey(request.nonce) }));
  }
  return entry;
}

type Ran = Parsed & { readonly results: Uint8Array[] };

/** A block that holds requests of this replica's clients. */
interface Proving {
  readonly shares: Share[];
  statement?: BlockStatement;
  replies?: { connection: number; reply: Reply }[];
}

export class Execution {
  private height = 0;
  private digest: Uint8Array = new Uint8Array(HASH_BYTES);
  /** A turn is queued, or waits for a payload. */
  private draining = false;
  /** How far the first of `blocks` has come. */
  private slot = 0;
  private readonly ran: Ran[] = [];
  private readonly blocks: (readonly Uint8Array[])[] = [];
  private readonly app: Application;
  /** The next command number of each session, and the results of its last request. */
  private readonly sessions = new Map<string, { next: number; results: Uint8Array[] }>();
  /** By session. */
  private readonly expected = new Map<string, { payload: Uint8Array; connection: number }>();
  /** By height. Null once proved. */
  private readonly proving = new Map<number, Proving | null>();

  constructor(
    private readonly peer: PeerHost,
    private readonly payloads: Payloads,
  ) {
    this.app = peer.world.workload.appOn(peer.machine);
  }

  expect(payload: Uint8Array, connection: number): void {
    this.expected.set(parse(payload).session, { payload, connection });
  }

  unanswered(): Uint8Array[] {
    return [...this.expected.values()].map(({ payload }) => payload);
  }

  /** Takes the next block of the agreed order. No-ops in it are skipped, and repeats only answered. */
  append(digests: readonly Uint8Array[]): void {
    this.blocks.push(digests);
    if (this.draining) return;
    this.draining = true;
    this.peer.machine.after(0, () => this.drain());
  }

  onShare(from: number, { height, signature }: ExecProof): void {
    const proving = this.provingAt(height);
    if (!proving) return;
    proving.shares.push({ replica: from, share: signature });
    this.prove(height, proving);
  }

  /** As in the product, execution lets other events in after each turn. */
  private drain(): void {
    const { machine, world } = this.peer;
    const turnEndMs = machine.clockMs + TURN_MS;
    const resume = (): void => this.drain();
    for (let block = this.blocks[0]; block; block = this.blocks[0]) {
      for (let digest; (digest = block[this.slot]); this.slot++) {
        const payload = this.payloads.get(digest);
        if (!payload) return this.payloads.when(digest, resume);
        if (machine.clockMs >= turnEndMs) return machine.after(0, resume);
        machine.charge(world.costs.batchMs);
        if (payload.length > 0) this.run(parse(payload));
      }
      this.blocks.shift();
      this.slot = 0;
      this.close(this.ran.splice(0));
    }
    this.draining = false;
  }

  private run(batch: Parsed): void {
    const { id, machine, world } = this.peer;
    const { request, session } = batch;
    // The product hands each batch to the pool to be checked.
    machine.charge(world.costs.jobMs);
    const last = this.sessions.get(session);
    const next = request.first + request.commands.length;
    // Its client may have moved to another replica, and still wait for the answer.
    if (next === last?.next) return void this.ran.push({ ...batch, results: last.results });
    if (request.first !== (last?.next ?? 0)) return;
    world.checker.ran(id, request);
    // The stand-in application reads no context.
    const results = request.commands.map((c) => this.app.execute(c, {} as CommandContext));
    world.workload.ran(machine, request.coordinator === id);
    this.sessions.set(session, { next, results });
    this.ran.push({ ...batch, results });
  }

  private close(ran: readonly Ran[]): void {
    const { id, machine, world, crypto } = this.peer;
    if (ran.length === 0) return;
    // The product hands each block to the pool to be sealed.
    machine.charge(world.costs.blockMs + world.costs.jobMs);

    const leaves = ran.map(({ body }) => world.hash(body));
    const tree = new MerkleTree(world.hash, leaves);
    this.digest = world.hash(Buffer.concat([this.digest, tree.root]));
    const statement = { height: ++this.height, resultsRoot: tree.root, digest: this.digest };
    world.checker.block(id, statement.height, statement.digest, statement.resultsRoot);
    const coordinators = new Set(ran.map(({ request }) => request.coordinator));
    const share = (): void => {
      const signature = crypto.signShare("execution", blockBytes(DOMAIN, statement));
      this.peer.multicast(coordinators, { $case: "execSig", value: { ...statement, signature } });
    };
    machine.whenSealed(() => machine.offload(world.costs.signShareMs, share));
    if (!coordinators.has(id)) return;

    const proving = defined(this.provingAt(statement.height) ?? undefined, "an unproved block");
    proving.statement = statement;
    proving.replies = ran.flatMap(({ session, body, results }, index) => {
      const expected = this.expected.get(session);
      if (!expected || parse(expected.payload).body !== body) return [];
      this.expected.delete(session);
      const request = leaves[index] as Uint8Array;
      const outcome = Outcome.OUTCOME_RAN;
      const reply = {
        request,
        outcome,
        results,
        failed: [],
        path: tree.path(index),
        proof: undefined,
      };
      return [{ connection: expected.connection, reply }];
    });
    this.prove(statement.height, proving);
  }

  private provingAt(height: number): Proving | null {
    if (!this.proving.has(height)) this.proving.set(height, { shares: [] });
    return this.proving.get(height) ?? null;
  }

  private prove(height: number, { shares, statement, replies = [] }: Proving): void {
    const { machine, world, crypto, faults } = this.peer;
    if (!statement || shares.length <= faults) return;
    this.proving.set(height, null);
    machine.offload(combineMs(world.costs, faults + 1) + world.costs.verifyGroupMs, () => {
      const signature = defined(
        crypto.combine("execution", shares.slice(0, faults + 1)),
        "a proof",
      );
      for (const { connection, reply } of replies) {
        const value = { ...reply, proof: { ...statement, signature } };
        world.reply(machine, connection, { body: { $case: "reply", value } });
      }
    });
  }
}
