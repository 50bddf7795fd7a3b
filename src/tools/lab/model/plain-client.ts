import { equalBytes } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import {
  type ClientMessage,
  Outcome,
  Request,
  type ServerMessage,
  Target,
} from "../../../formats/generated/client.js";
import { NONCE_BYTES } from "../../../formats/limits.js";
import { blockBytes, clientBytes } from "../../../formats/statements.js";
import { Violation } from "../../sim/checkers/violation.js";
import { Client, type ClientSetting } from "./client.js";
import { DOMAIN, TUNING, type World } from "./world.js";

const RESEND_MS = 100;
/** As in the shipped client, it is above a replica's timeout and a view change, so that those come first. */
const SILENCE_MS = 1.5 * TUNING.timeoutMs;

interface Call {
  readonly request: Request;
  readonly digest: Uint8Array;
  readonly message: ClientMessage;
}

/**
 * A client that every protocol understands. When its connection closes, it sends its request again to
 * the nearest other replica. It does the same after a silence if it is `impatient`, which a client
 * that is there to overload the cluster is not.
 */
export class PlainClient extends Client {
  private readonly nonce = Buffer.alloc(NONCE_BYTES);
  private readonly closed = new Set<number>();
  private coordinator: number;
  private first = 0;
  private call: Call | undefined;

  constructor(
    world: World,
    setting: ClientSetting,
    private readonly impatient: boolean,
  ) {
    super(world, setting);
    this.nonce.writeUInt32BE(setting.id);
    this.coordinator = setting.home;
  }

  protected submit(): void {
    const { home } = this.setting;
    if (!this.closed.has(home)) this.coordinator = home;
    this.attempt();
  }

  protected onClosed(replica: number): void {
    this.closed.add(replica);
    if (replica === this.coordinator) this.move();
  }

  protected onMessage(_from: number, { body }: ServerMessage): void {
    const { call } = this;
    const { checker, keys, network } = this.world;
    if (!call || !body || body.$case === "report") return;
    if (!equalBytes(body.value.request, call.digest)) return;
    if (body.$case === "notice" || body.value.outcome !== Outcome.OUTCOME_RAN) {
      this.world.count("request-resent");
      return network.clock.after(RESEND_MS, () => {
        if (call === this.call) this.send(this.coordinator, call.message);
      });
    }
    const { proof } = body.value;
    if (!proof || !keys.verifyGroup("execution", blockBytes(DOMAIN, proof), proof.signature)) {
      const reason = `client ${this.setting.id} got an answer without a valid proof`;
      throw new Violation("execution-order", reason);
    }
    checker.answered(call.request);
    this.first += call.request.commands.length;
    this.call = undefined;
    this.answered();
  }

  private attempt(): void {
    const { clientKey, hash, network, workload } = this.world;
    const { nonce, coordinator, first } = this;
    const request = {
      key: clientKey.publicKey,
      nonce,
      openedAt: 0,
      coordinator,
      first,
      acknowledged: first,
      target: Target.TARGET_APPLICATION,
      commands: this.call?.request.commands ?? workload.commands(),
    };
    const body = encode(Request, request);
    const digest = hash(body);
    const signature = clientKey.sign(clientBytes(DOMAIN, "request", digest));
    const message: ClientMessage = {
      body: { $case: "submit", value: { request: { body, signature }, urgent: false } },
    };
    const call = (this.call = { request, digest, message });
    this.send(coordinator, message);
    if (!this.impatient) return;
    network.clock.after(SILENCE_MS, () => {
      if (call === this.call) this.move();
    });
  }

  /** Clients that are equally near several replicas spread over them. */
  private move(): void {
    const others = [...this.world.network.machines.keys()].filter(
      (id) => id !== this.coordinator && !this.closed.has(id),
    );
    const leastMs = Math.min(...others.map((id) => this.oneWayMs(id)));
    const nearest = others.filter((id) => this.oneWayMs(id) === leastMs);
    this.coordinator = nearest[this.setting.id % nearest.length] ?? this.coordinator;
    if (this.call) this.attempt();
  }
}
