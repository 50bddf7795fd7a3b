import type { Behaviour } from "./behaviour.js";
import { partialService } from "./partial-service.js";
import { SLOTTED_BEHAVIOURS } from "./slotted/all.js";
import { twins } from "./twins.js";
import { wrongFields } from "./wrong-fields.js";

/** What a seed may draw from. */
export const BEHAVIOURS: readonly Behaviour[] = [
  partialService,
  twins,
  wrongFields,
  ...SLOTTED_BEHAVIOURS,
];
