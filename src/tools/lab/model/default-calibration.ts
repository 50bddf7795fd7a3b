import type { Calibration } from "./costs.js";

/** From `destiny lab calibrate`. */
export const DEFAULT_CALIBRATION: Calibration = {
  machine: "AMD EPYC, Node 20.20.2",
  signMs: 0.0137,
  verifyMs: 0.0359,
  signShareMs: 0.27,
  verifyGroupMs: 0.89,
  combine: [
    { shares: 2, ms: 0.0662 },
    { shares: 10, ms: 0.891 },
    { shares: 25, ms: 4.41 },
    { shares: 49, ms: 8.16 },
    { shares: 97, ms: 13.4 },
    { shares: 151, ms: 19.6 },
    { shares: 301, ms: 33.3 },
  ],
  hash: { ms: 0.000224, msPerByte: 4.92e-7 },
  encode: { ms: 0.00162, msPerByte: 6.43e-7 },
  decode: { ms: 0.000386, msPerByte: 1.09e-10 },
  handleMs: 0.000558,
  messageMs: 0.000451,
  jobMs: 0.0081,
  network: { ms: 0.00398, msPerByte: 0.00000146 },
  put: { ms: 0.00281, msPerByte: 0.00000257 },
  putPool: { ms: 0.00668, msPerByte: 0.00000721 },
  requestMs: 0.0131,
  requestPoolMs: 0.0189,
  coordinatorMs: 0.0124,
  batchMs: 0.112,
  blockMs: 0.805,
};
