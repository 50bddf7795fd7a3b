import { badShares } from "./bad-shares.js";
import type { Behaviour } from "./behaviour.js";
import { censor } from "./censor.js";
import { collude } from "./collude.js";
import { equivocate } from "./equivocate.js";
import { flood } from "./flood.js";
import { garbagePayloads } from "./garbage-payloads.js";
import { lyingTransfer } from "./lying-transfer.js";
import { partialService } from "./partial-service.js";
import { PATIENT_BEHAVIOURS } from "./patient/all.js";
import { SLOTTED_BEHAVIOURS } from "./slotted/all.js";
import { twins } from "./twins.js";
import { washCounter } from "./wash-counter.js";
import { withholdCertificates, withholdPayloads } from "./withhold.js";
import { wrongFields } from "./wrong-fields.js";

/** What a seed may draw from. */
export const BEHAVIOURS: readonly Behaviour[] = [
  badShares,
  censor,
  collude,
  equivocate,
  flood,
  garbagePayloads,
  lyingTransfer,
  partialService,
  twins,
  washCounter,
  withholdCertificates,
  withholdPayloads,
  wrongFields,
  ...SLOTTED_BEHAVIOURS,
  ...PATIENT_BEHAVIOURS,
];
