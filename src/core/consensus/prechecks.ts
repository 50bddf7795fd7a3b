import { verifyMember } from "../../crypto/contract.js";
import { equalBytes, isBytes } from "../../formats/bytes.js";
import { PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import type { Env } from "../env.js";
import type { KeyedSignature } from "./instance.js";

/** What may wait of one peer's, in all instances together: a guess at the longest burst of a correct one. */
const MESSAGES_MAX = 256;
const BYTES_MAX = 2 * PAYLOAD_BYTES_MAX;
/** About what a field takes besides its bytes. */
const FIELD_BYTES = 16;

interface Waiting {
  readonly bytes: number;
  readonly signed: KeyedSignature | undefined;
  valid: boolean | undefined;
  deliver(): void;
}

interface Sender {
  /** By instance, oldest first. None is empty. */
  readonly queues: Map<number, Waiting[]>;
  messages: number;
  bytes: number;
  /** It has sent a bad signature, which no correct replica does. */
  lied: boolean;
}

function sizeOf(value: unknown): number {
  if (typeof value !== "object" || value === null) return FIELD_BYTES;
  if (isBytes(value)) return FIELD_BYTES + value.length;
  let bytes = FIELD_BYTES;
  for (const field of Object.values(value)) bytes += sizeOf(field);
  return bytes;
}

/**
 * Holds a message back while the pool checks its signature, and with it the sender's later ones in
 * that instance. The instance then asks `verify` as it would without a pool, and finds the verdict
 * ready. So nothing here decides what is accepted, and nothing is dropped: whatever may not wait is
 * delivered at once, and checked on this thread.
 */
export class Prechecks {
  private readonly senders = new Map<number, Sender>();
  private delivering: Waiting | undefined;

  constructor(private readonly env: Env<"crypto" | "offload">) {}

  verify(asked: KeyedSignature): boolean {
    const { signed, valid } = this.delivering ?? {};
    const known =
      valid !== undefined &&
      signed?.key === asked.key &&
      signed.replica === asked.replica &&
      equalBytes(signed.signature, asked.signature) &&
      equalBytes(signed.message, asked.message);
    return known ? valid : verifyMember(this.env.crypto, asked.key, asked);
  }

  /** `signed` is what the instance would check if it were given `message` now. */
  receive(
    from: number,
    instance: number,
    message: unknown,
    signed: KeyedSignature | undefined,
    deliver: () => void,
  ): void {
    const sender = this.sender(from);
    const queue = sender.queues.get(instance);
    if (!queue && !signed) return deliver();
    const bytes = sizeOf(message);
    if (sender.lied || sender.messages >= MESSAGES_MAX || sender.bytes + bytes > BYTES_MAX) {
      this.release(sender, instance, () => true);
      return deliver();
    }
    const waiting: Waiting = { bytes, signed, valid: undefined, deliver };
    if (queue) queue.push(waiting);
    else sender.queues.set(instance, [waiting]);
    sender.messages++;
    sender.bytes += bytes;
    if (!signed) return;
    this.env.offload(
      { kind: "verify-members", key: signed.key, signatures: [signed] },
      ([valid]) => {
        waiting.valid = valid === true;
        sender.lied ||= !waiting.valid;
        this.release(sender, instance, (next) => !next.signed || next.valid !== undefined);
      },
    );
  }

  private release(sender: Sender, instance: number, ready: (next: Waiting) => boolean): void {
    const queue = sender.queues.get(instance) ?? [];
    for (let next; (next = queue[0]) && ready(next);) {
      queue.shift();
      sender.messages--;
      sender.bytes -= next.bytes;
      this.delivering = next;
      next.deliver();
      this.delivering = undefined;
    }
    if (queue.length === 0) sender.queues.delete(instance);
  }

  private sender(from: number): Sender {
    let sender = this.senders.get(from);
    if (!sender)
      this.senders.set(from, (sender = { queues: new Map(), messages: 0, bytes: 0, lied: false }));
    return sender;
  }
}
