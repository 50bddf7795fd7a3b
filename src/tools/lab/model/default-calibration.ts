import type { Calibration } from "./costs.js";

/** From `destiny lab calibrate`. */
export const DEFAULT_CALIBRATION: Calibration = {
  machine: "AMD EPYC, Node 20.20.2",
  signMs: 0.0165,
  verifyMs: 0.0452,
  signShareMs: 0.335,
  verifyGroupMs: 1.29,
  combine: [
    { shares: 2, ms: 0.139 },
    { shares: 10, ms: 1.21 },
    { shares: 25, ms: 6.7 },
    { shares: 49, ms: 12.1 },
    { shares: 97, ms: 19 },
    { shares: 151, ms: 25.8 },
    { shares: 301, ms: 42.7 },
  ],
  hash: { ms: 0.000252, msPerByte: 6.36e-7 },
  encode: { ms: 0.00166, msPerByte: 0.00000242 },
  decode: { ms: 0.00184, msPerByte: 0 },
  transport: { ms: 0.00635, msPerByte: 0.00000251 },
  handleMs: 0.000555,
  batchMs: 0.142,
  command: { ms: 0.00559, msPerByte: 0.00000704 },
};
