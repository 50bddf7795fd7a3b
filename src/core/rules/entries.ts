/**
 * What committed payloads mean. D10 (any bytes): whatever is malformed is left out, the same way on
 * every replica.
 */
import { decode } from "../../formats/codec.js";
import type { Signed } from "../../formats/generated/client.js";
import { Batch, Order } from "../../formats/generated/entry.js";
import type { RuleContext } from "./context.js";
import { type ParsedRequest, parseRequest } from "./requests.js";
import { sessionRow } from "./rows.js";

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

export function parseBatch(context: RuleContext, payload: Uint8Array): ParsedRequest[] {
  const requests = decode(Batch, payload, context.constants.batchReadsMax)?.requests ?? [];
  const wellFormed = requests
    .map((signed) => parseRequest(context, signed))
    .filter((parsed) => typeof parsed !== "string");
  return context.constants.sortsSessions ? inSessionOrder(wellFormed) : wellFormed;
}

/**
 * Each session keeps its places in the batch, and fills them by number. A leader could otherwise
 * reverse a session's requests, and have all but one answered "retry".
 */
function inSessionOrder(batch: ParsedRequest[]): ParsedRequest[] {
  if (batch.length < 2) return batch;
  const sessions = new Map<string, ParsedRequest[]>();
  const places = batch.map((parsed) => {
    const name = sessionRow(parsed.request);
    const own = sessions.get(name) ?? [];
    sessions.set(name, own);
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
