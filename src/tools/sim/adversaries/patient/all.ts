import type { Behaviour } from "../behaviour.js";
import { abdicating } from "./abdicating.js";
import { asking } from "./asking.js";
import { justInTime } from "./delaying.js";
import { dripping } from "./dripping.js";
import { favouring } from "./favouring.js";

export const PATIENT_BEHAVIOURS: readonly Behaviour[] = [
  justInTime,
  abdicating,
  asking,
  dripping,
  favouring,
];
