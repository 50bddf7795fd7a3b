/** The valid tuning of one replica. */
import * as z from "zod/mini";
import type { Tuning } from "../../core/config.js";
import { wholeField } from "../../formats/cluster/fields.js";
import { MIB } from "../../formats/limits.js";

const HOUR_MS = 3_600_000;

export const tuningSchema = z.partial(
  z.strictObject({
    timeoutMs: wholeField(1, HOUR_MS),
    lingerMs: wholeField(0, HOUR_MS),
    batchBytes: wholeField(1, 1024 * MIB),
    batchCommands: wholeField(1, 2 ** 20),
    queueBytes: wholeField(1, 4096 * MIB),
  } satisfies Record<keyof Tuning, unknown>),
);
