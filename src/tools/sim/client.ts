/** A simulated user: the shipped session machine on simulated links, keeping a history. */
import { type Command, decodeResult, encodeCommand } from "../../apps/kv/codec.js";
import type { Answer } from "../../client/calls.js";
import { DestinyError } from "../../client/errors.js";
import { Scout } from "../../client/scout.js";
import { Session } from "../../client/session.js";
import type { ProofKind } from "../../formats/proof-kind.js";
import { ClientMessage, ServerMessage, Target } from "../../formats/generated/client.js";
import {
  CLIENT_FRAME_BYTES_MAX,
  NONCE_BYTES,
  SERVER_FRAME_BYTES_MAX,
} from "../../formats/limits.js";
import type { Call } from "./checkers/linearizability.js";
import type { SimHost } from "./host.js";
import { firing } from "./injection.js";
import { transcode } from "./network.js";
import { SimProcess } from "./process.js";
import type { Random } from "./random.js";
import type { StandInClientKey } from "./stand-in-crypto.js";
import { describe } from "./trace.js";
import type { SimWorld } from "./world.js";

/** A call that has been made. Its fields are filled in when it ends. */
export interface Pending {
  done: boolean;
  /** What a get found or an incr gave. */
  value?: string | undefined;
  answer?: Answer;
  error?: DestinyError;
  endedMs?: number;
  onEnd?: () => void;
}

interface ClientWorld extends SimWorld {
  readonly history: Set<Call>;
  stamp(): number;
  hostsOf(id: number): readonly SimHost[];
}

export interface Roaming {
  /** Makes it a client that was given no replica, and that starts at this one modulo N. */
  readonly ticket?: number;
  /** Whether it measures distances, as one with a ticket does. Or the client whose process it shares. */
  readonly scouts?: boolean | SimClient;
}

type Interceptor<Message> = (replica: number, message: Message) => boolean;

export class SimClient {
  readonly session: Session;
  readonly scout: Scout | undefined;
  /** How many probes its scout has made. */
  probes = 0;
  /** How many calls have not ended. */
  waiting = 0;
  timeoutMs = Infinity;
  /** These see what the session sends, and what replicas send it, whether it is dropped or not. */
  tap: ((replica: number, message: ClientMessage) => void) | undefined;
  tapReply: ((replica: number, message: ServerMessage) => void) | undefined;
  private drops: Interceptor<ClientMessage> | undefined;
  private dropsReply: Interceptor<ServerMessage> | undefined;
  private readonly process: SimProcess;
  private readonly connections = new Map<number, (message: ClientMessage) => void>();

  constructor(
    private readonly sim: ClientWorld,
    /** Its end of the links. */
    readonly address: number,
    readonly key: StandInClientKey,
    home: number,
    private readonly random: Random,
    proof: ProofKind,
    { ticket, scouts = ticket !== undefined }: Roaming = {},
  ) {
    const { domain, protocol, replicas } = sim;
    this.process = new SimProcess(sim.scheduler, 1, (error) => sim.monitor.halted(address, error));
    if (scouts instanceof SimClient) this.scout = scouts.scout;
    else if (scouts) {
      const probe = this.probe.bind(this);
      this.scout = new Scout(replicas, random.word(), { clock: this.process, probe });
    }
    if (ticket !== undefined) home = ticket % replicas;
    this.session = new Session(
      { domain, protocol, replicas, key: key.publicKey, home, ticket, proof },
      {
        scout: this.scout,
        clock: this.process,
        ...sim.checker,
        sign: key.sign,
        nonce: () => random.bytes(NONCE_BYTES),
        send: (replica, message) => {
          this.tap?.(replica, message);
          if (!this.drops?.(replica, message)) this.send(replica, message);
        },
      },
    );
  }

  /** Drops the messages of the session that match. */
  set intercept(matches: Interceptor<ClientMessage> | undefined) {
    this.drops = matches && firing(matches, this.sim.inject("the client's intercept"));
  }

  /** Drops the messages from replicas that match. */
  set interceptReply(matches: Interceptor<ServerMessage> | undefined) {
    this.dropsReply = matches && firing(matches, this.sim.inject("the client's interceptReply"));
  }

  put(key: string, value: string): Pending {
    const command = { key: Buffer.from(key), value: Buffer.from(value) };
    return this.record({ kind: "put", key, value }, { $case: "put", value: command });
  }

  get(key: string): Pending {
    return this.record({ kind: "get", key }, { $case: "get", value: { key: Buffer.from(key) } });
  }

  del(key: string): Pending {
    return this.record({ kind: "del", key }, { $case: "del", value: { key: Buffer.from(key) } });
  }

  incr(key: string): Pending {
    const value = { key: Buffer.from(key), by: "" };
    return this.record({ kind: "incr", key }, { $case: "incr", value });
  }

  /** Any command. It stays out of the history, so it must not write the keys of other calls. */
  submit(command: Uint8Array, target: Target = Target.TARGET_APPLICATION): Pending {
    return this.call(command, target, () => undefined);
  }

  /** Sends a message of any kind, past the session. */
  send(replica: number, sent: ClientMessage): void {
    const { sim } = this;
    const frame = transcode(ClientMessage, sent, CLIENT_FRAME_BYTES_MAX);
    if (!frame) return;
    const { message, bytes } = frame;
    sim.trace?.(`c${this.address} > r${replica} ${describe(message)}`);
    sim.links.carry(this.address, replica, { bytes, trafficClass: "bulk" }, () =>
      this.connection(replica)?.(message),
    );
  }

  /** A round trip to connect, and the one that is timed. A paused replica answers when it resumes. */
  private probe(replica: number, done: (roundTripMs?: number) => void): () => void {
    const { sim, address } = this;
    const cargo = { bytes: 0, trafficClass: "bulk" } as const;
    let open = true;
    const end = (roundTripMs?: number): void => {
      if (open) done(roundTripMs);
      open = false;
    };
    const back = (run: () => void): void =>
      sim.links.carry(replica, address, cargo, () => this.process.run(run));
    const trip = (then: () => void): void =>
      sim.links.carry(address, replica, cargo, () => {
        const { process } = this.random.pick(sim.hostsOf(replica));
        if (process) process.run(() => back(then));
        else back(end);
      });
    this.probes++;
    trip(() => {
      const sinceMs = this.process.nowMs();
      trip(() => end(this.process.nowMs() - sinceMs));
    });
    return () => (open = false);
  }

  private connection(replica: number): ((message: ClientMessage) => void) | undefined {
    const open = this.connections.get(replica);
    if (open) return open;
    const { sim, session, address } = this;
    const back = (run: () => void, bytes = 0, busyMs = 0): void =>
      sim.links.carry(replica, address, { bytes, trafficClass: "bulk", busyMs }, () =>
        this.process.run(run),
      );
    const made = this.random.pick(sim.hostsOf(replica)).connect({
      key: this.key.publicKey,
      receive: (sent, busyMs) => {
        const frame = transcode(ServerMessage, sent, SERVER_FRAME_BYTES_MAX);
        if (!frame) return sim.monitor.halted(replica, new RangeError("a reply is too large"));
        const { message, bytes } = frame;
        sim.trace?.(`r${replica} > c${address} ${describe(message)}`);
        this.tapReply?.(replica, message);
        if (this.dropsReply?.(replica, message)) return;
        back(() => session.onMessage(replica, message), bytes, busyMs);
      },
      closed: () => {
        if (this.connections.get(replica) !== made) return;
        this.connections.delete(replica);
        back(() => session.onClosed(replica));
      },
    });
    if (made) this.connections.set(replica, made);
    else back(() => session.onClosed(replica));
    return made;
  }

  private record(what: Pick<Call, "kind" | "key" | "value">, command: Command): Pending {
    const { history } = this.sim;
    const call: { -readonly [Field in keyof Call]: Call[Field] } = {
      start: this.sim.stamp(),
      ...what,
    };
    history.add(call);
    return this.call(encodeCommand(command), Target.TARGET_APPLICATION, (pending) => {
      const { answer, error } = pending;
      if (error?.outcome === "not-run" || answer?.failed) history.delete(call);
      if (!answer || answer.failed) return;
      const result = decodeResult(answer.result);
      if ((what.kind === "get" || what.kind === "incr") && result?.revision) {
        call.value = pending.value = Buffer.from(result.value).toString();
      }
      call.end = this.sim.stamp();
    });
  }

  private call(command: Uint8Array, target: Target, ended: (pending: Pending) => void): Pending {
    const pending: Pending = { done: false };
    this.waiting++;
    const done = (ending: Answer | DestinyError): void => {
      this.waiting--;
      pending.done = true;
      pending.endedMs = this.sim.nowMs;
      if (ending instanceof DestinyError) pending.error = ending;
      else pending.answer = ending;
      ended(pending);
      this.sim.counts.add(pending.error ? `call-${pending.error.code}` : "call-answered");
      pending.onEnd?.();
    };
    this.session.submit(command, this.timeoutMs, done, target);
    return pending;
  }
}
