/**
 * What committed payloads mean. D10 (any bytes): whatever is malformed is left out, the same way on
 * every replica.
 */
import { decode } from "../../formats/codec.js";
import type { Signed } from "../../formats/generated/client.js";
import { Batch, Order } from "../../formats/generated/entry.js";
import type { RuleContext } from "./context.js";
import { type ParsedRequest, parseRequest } from "./requests.js";

/** One slot of one instance. */
export interface Reference {
  readonly instance: number;
  readonly position: number;
}

/** What one entry of the ordering instance asks execution to do. */
export interface BlockPlan {
  readonly assigns: readonly Signed[];
  readonly slots: readonly Reference[];
}

export function splitBatch({ constants }: RuleContext, payload: Uint8Array): Signed[] {
  return decode(Batch, payload, constants.batchReadsMax)?.requests ?? [];
}

export function parseBatch(context: RuleContext, payload: Uint8Array): ParsedRequest[] {
  const parsed = splitBatch(context, payload).map((signed) => parseRequest(context, signed));
  return inRunningOrder(
    context,
    parsed.filter((request) => typeof request !== "string"),
  );
}

/**
 * Of a batch's well-formed requests, whatever their signatures. In version 2 each session keeps its
 * places in the batch, and fills them by number. A leader could otherwise reverse a session's
 * requests, and have all but one answered "retry".
 */
export function inRunningOrder(
  { constants }: RuleContext,
  batch: ParsedRequest[],
): ParsedRequest[] {
  if (!constants.sortsSessions || batch.length < 2) return batch;
  const names = new Set<string>();
  for (const { session } of batch) names.add(session);
  if (names.size === batch.length) return batch;
  const sessions = new Map<string, ParsedRequest[]>();
  const places = batch.map((parsed) => {
    const own = sessions.get(parsed.session) ?? [];
    sessions.set(parsed.session, own);
    own.push(parsed);
    return own;
  });
  for (const own of sessions.values())
    own.sort((a, b) => a.request.first - b.request.first).reverse();
  return places.map((own) => own.pop() as ParsedRequest);
}

/**
 * D1 (the order): a reference counts only if it names the next slot of a dissemination instance, and
 * at most P of one instance count.
 */
export function parseOrder(
  { constants, replicas, rules }: RuleContext,
  payload: Uint8Array,
  ordered: (instance: number) => number,
): BlockPlan {
  const order = decode(Order, payload, constants.orderReadsMax);
  const counted = new Map<number, number>();
  const slots: Reference[] = [];
  for (const [i, instance] of order?.instances.entries() ?? []) {
    const count = counted.get(instance) ?? 0;
    if (instance >= replicas || count >= rules.pipelineDepth) continue;
    const position = ordered(instance) + count + 1;
    if (order?.positions[i] !== position) continue;
    counted.set(instance, count + 1);
    slots.push({ instance, position });
  }
  return { slots, assigns: order?.assigns.slice(0, constants.orderAssignsMax) ?? [] };
}
