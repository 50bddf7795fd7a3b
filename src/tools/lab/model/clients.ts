import { equalBytes } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import {
  ClientMessage,
  Outcome,
  Request,
  ServerMessage,
  Target,
} from "../../../formats/generated/client.js";
import { NONCE_BYTES } from "../../../formats/limits.js";
import { blockBytes, clientBytes } from "../../../formats/statements.js";
import { Violation } from "../../sim/checkers/violation.js";
import type { Machine } from "./machine.js";
import { Packet } from "./network.js";
import type { Region } from "./regions.js";
import { DOMAIN, type World } from "./world.js";

const RESEND_MS = 100;

export interface Answer {
  readonly client: number;
  readonly sentMs: number;
  readonly answeredMs: number;
}

interface Call {
  readonly request: Request;
  readonly digest: Uint8Array;
  readonly packet: Packet;
  readonly sentMs: number;
}

/** A closed loop: one request, its proved answer, and at once the next. */
export class Client {
  private sessions = 0;
  private call: Call | undefined;

  constructor(
    private readonly world: World,
    readonly id: number,
    readonly region: Region,
    public coordinator: number,
    private readonly onAnswer: (answer: Answer) => void,
  ) {}

  /** Opens a new session. A request that was in flight is given up, and never counted. */
  open(coordinator = this.coordinator): void {
    this.coordinator = coordinator;
    const nonce = Buffer.alloc(NONCE_BYTES);
    nonce.writeUInt32BE(this.id, 0);
    nonce.writeUInt32BE(this.sessions++, 4);
    this.submit(nonce, 0);
  }

  /** Carries a replica's message here. */
  deliverFrom(sender: Machine, message: ServerMessage): void {
    const { network, workload } = this.world;
    const extraBytes = message.body?.$case === "reply" ? workload.replyExtraBytes : 0;
    const bytes = encode(ServerMessage, message).length + extraBytes;
    const packet = network.pack(sender, message, bytes, false);
    network.reply(sender, this.region, packet, () => this.receive(message));
  }

  private submit(nonce: Uint8Array, first: number): void {
    const { clientKey, costs, hash, network, workload } = this.world;
    const request = {
      key: clientKey.publicKey,
      nonce,
      openedAt: 0,
      coordinator: this.coordinator,
      first,
      acknowledged: first,
      target: Target.TARGET_APPLICATION,
      commands: workload.commands(),
    };
    const body = encode(Request, request);
    const digest = hash(body);
    const signature = clientKey.sign(clientBytes(DOMAIN, "request", digest));
    const message: ClientMessage = {
      body: { $case: "submit", value: { request: { body, signature }, urgent: false } },
    };
    const bytes = workload.trueBytes(encode(ClientMessage, message));
    const packet = new Packet(message, bytes, true, costs);
    this.call = { request, digest, packet, sentMs: network.nowMs };
    this.send(this.call);
  }

  private send(call: Call): void {
    if (call !== this.call) return;
    this.world.network.request(this.region, this.id, this.coordinator, call.packet);
  }

  private receive({ body }: ServerMessage): void {
    const { call } = this;
    const { checker, keys, network } = this.world;
    if (!call || !body || body.$case === "report") return;
    if (!equalBytes(body.value.request, call.digest)) return;
    if (body.$case === "notice" || body.value.outcome !== Outcome.OUTCOME_RAN) {
      this.world.count("request-resent");
      return network.at(network.nowMs + RESEND_MS, () => this.send(call));
    }
    const { proof } = body.value;
    if (!proof || !keys.verifyGroup("execution", blockBytes(DOMAIN, proof), proof.signature)) {
      throw new Violation(
        "execution-order",
        `client ${this.id} got an answer without a valid proof`,
      );
    }
    const { request, sentMs } = call;
    checker.answered(request);
    this.onAnswer({ client: this.id, sentMs, answeredMs: network.nowMs });
    this.submit(request.nonce, request.first + request.commands.length);
  }
}
