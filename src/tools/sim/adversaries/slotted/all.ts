import type { Behaviour } from "../behaviour.js";
import { doubleProposal } from "./double-proposal.js";
import { falseReport } from "./false-report.js";
import { falseViewChange } from "./false-view-change.js";
import { loneCommit } from "./lone-commit.js";
import { spoiledShares } from "./spoiled-shares.js";

/** The behaviours that fit only PBFT and SBFT. */
export const SLOTTED_BEHAVIOURS: readonly Behaviour[] = [
  doubleProposal,
  falseReport,
  falseViewChange,
  loneCommit,
  spoiledShares,
];
