import type { Calibration } from "./costs.js";

/** From `destiny lab calibrate`. */
export const DEFAULT_CALIBRATION: Calibration = {
  machine: "AMD EPYC, Node 20.20.2",
  signMs: 0.0403,
  verifyMs: 0.109,
  signShareMs: 0.77,
  verifyGroupMs: 2.51,
  combine: [
    { shares: 2, ms: 0.244 },
    { shares: 10, ms: 3.09 },
    { shares: 25, ms: 14.4 },
    { shares: 49, ms: 20.2 },
    { shares: 97, ms: 41.7 },
    { shares: 151, ms: 63.5 },
    { shares: 301, ms: 94 },
  ],
  hash: { ms: 0.00126, msPerByte: 8.08e-7 },
  encode: { ms: 0.00515, msPerByte: 0.0000024 },
  decode: { ms: 0.00222, msPerByte: 1.3e-9 },
  transport: { ms: 0.0146, msPerByte: 0.00000516 },
  handleMs: 0.00151,
  batchMs: 0.302,
  command: { ms: 0.0113, msPerByte: 0.0000103 },
};
