import type { InstanceKind } from "../../formats/protocols.js";
import { hybsterType } from "./hybster/hybster.js";
import type { InstanceType } from "./instance.js";
import { pbftType } from "./pbft/pbft.js";
import { sbftType } from "./sbft/sbft.js";

/** Every kind of instance. Nothing else in the core names one. */
export const INSTANCE_TYPES: Record<InstanceKind, InstanceType> = {
  "linear-hybster": hybsterType({ linear: true }),
  hybster: hybsterType({ linear: false }),
  pbft: pbftType(),
  sbft: sbftType(),
};
