import type { InstanceKind } from "../protocols.js";
import { hybsterType } from "./hybster/hybster.js";
import type { InstanceType } from "./instance.js";

/** Every kind of instance. Nothing else in the core names one. */
export const INSTANCE_TYPES: Partial<Record<InstanceKind, InstanceType>> = {
  "linear-hybster": hybsterType({ linear: true }),
  hybster: hybsterType({ linear: false }),
};
