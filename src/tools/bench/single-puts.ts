/**
 * The paper's clients: each has one put in flight, in a request and a session of its own. Thousands of
 * whole clients would need more of the machine than the replicas do. So these share connections, and
 * check every proof but never fail over.
 */
import { randomBytes } from "node:crypto";
import { encodeCommand } from "../../apps/kv/codec.js";
import type { Call } from "../../client/calls.js";
import { credentialsOf } from "../../client/connect.js";
import { Links } from "../../client/links.js";
import { proofChecker } from "../../client/proofs.js";
import { type Flight, Requests } from "../../client/requests.js";
import type { ClientKey } from "../../files/client-key.js";
import { defined } from "../../formats/assert.js";
import { toKey } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import {
  NoticeCode,
  Outcome,
  type Reply,
  type ServerMessage,
  Target,
} from "../../formats/generated/client.js";
import { NONCE_BYTES } from "../../formats/limits.js";
import { checkReply } from "../../formats/proved-reply.js";

/** How long a request waits that found no room. */
const BUSY_MS = 50;

interface Put {
  readonly lane: number;
  readonly call: Call;
  readonly flight: Flight;
  settle(error?: Error): void;
}

/** One connection, and the sessions that use it. */
export class SinglePuts {
  private readonly links: Links;
  private readonly checker: ReturnType<typeof proofChecker>;
  private readonly sessions = new Map<number, Requests>();
  /** By the hashes of their requests. */
  private readonly unanswered = new Map<string, Put>();
  private openedAt = 0;

  constructor(
    private readonly cluster: Cluster,
    private readonly key: ClientKey,
    private readonly replica: number,
  ) {
    this.checker = proofChecker(cluster);
    this.links = new Links(cluster, credentialsOf(key), {
      onOpen: () => undefined,
      onMessage: (_, message) => this.onMessage(message),
      onClose: (_, error) => this.unanswered.forEach((put) => put.settle(error)),
    });
  }

  /** A lane has one put at a time. */
  put(lane: number, key: Uint8Array, value: Uint8Array): Promise<void> {
    const command = encodeCommand({ $case: "put", value: { key, value } });
    const target = Target.TARGET_APPLICATION;
    const call = { command, target, deadlineMs: Infinity, sent: true, done: undefined };
    return new Promise((resolve, reject) => {
      const flight = this.sessionOf(lane).add([call]);
      this.send({ lane, call, flight, settle: (error) => (error ? reject(error) : resolve()) });
    });
  }

  close(): void {
    this.links.close();
  }

  private sessionOf(lane: number): Requests {
    const known = this.sessions.get(lane);
    if (known) return known;
    const { key, openedAt } = this;
    const signer = { hash: this.checker.hash, sign: key.sign };
    const name = { key: key.publicKey, nonce: randomBytes(NONCE_BYTES), openedAt };
    const session = new Requests(signer, this.cluster.domain, name, this.replica);
    this.sessions.set(lane, session);
    return session;
  }

  private send(put: Put): void {
    const request = this.sessionOf(put.lane).signed(put.flight);
    this.unanswered.set(defined(put.flight.hashes.at(-1), "a signed request's hash"), put);
    this.links.send(this.replica, { body: { $case: "submit", value: { request, urgent: false } } });
  }

  private onMessage({ body }: ServerMessage): void {
    if (body?.$case !== "reply" && body?.$case !== "notice") return;
    const hash = toKey(body.value.request);
    const put = this.unanswered.get(hash);
    if (!put) return;
    this.unanswered.delete(hash);
    if (body.$case === "reply") return this.onReply(put, body.value);
    const { code, detail } = body.value;
    if (code === NoticeCode.NOTICE_CODE_BUSY) setTimeout(() => this.send(put), BUSY_MS).unref();
    else put.settle(new Error(`Replica ${this.replica} refused a put: ${JSON.stringify(detail)}`));
  }

  private onReply(put: Put, reply: Reply): void {
    const { lane, call, flight } = put;
    const { domain } = this.cluster;
    const proved = checkReply(this.checker, domain, flight.header, flight.commands, reply);
    if (proved?.outcome === Outcome.OUTCOME_RETRY) return this.send(put);
    if (proved?.outcome === Outcome.OUTCOME_EXPIRED) {
      this.openedAt = proved.proof.height + 1;
      this.sessions.delete(lane);
      return this.send({ ...put, flight: this.sessionOf(lane).add([call]) });
    }
    if (proved?.results.length !== 1 || proved.failed.size > 0) {
      return put.settle(new Error(`Replica ${this.replica} did not prove that a put ran`));
    }
    this.sessionOf(lane).settle(flight, proved.results);
    put.settle();
  }
}
