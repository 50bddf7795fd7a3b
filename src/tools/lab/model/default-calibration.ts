import type { Calibration } from "./costs.js";

/** From `destiny lab calibrate`. */
export const DEFAULT_CALIBRATION: Calibration = {
  machine: "AMD EPYC, Node 20.20.2",
  signMs: 0.0131,
  verifyMs: 0.0364,
  signShareMs: 0.266,
  verifyGroupMs: 0.878,
  combine: [
    { shares: 2, ms: 0.0621 },
    { shares: 10, ms: 0.931 },
    { shares: 25, ms: 4.05 },
    { shares: 49, ms: 8.66 },
    { shares: 97, ms: 13.7 },
    { shares: 151, ms: 19.5 },
    { shares: 301, ms: 34.8 },
  ],
  hash: { ms: 0.000208, msPerByte: 4.76e-7 },
  encode: { ms: 0.00163, msPerByte: 8.54e-8 },
  decode: { ms: 0.000359, msPerByte: 2.74e-10 },
  handleMs: 0.000942,
  messageMs: 0.000374,
  jobMs: 0.00904,
  network: { ms: 0.0035, msPerByte: 6.53e-7 },
  put: { ms: 0.00242, msPerByte: 0.00000206 },
  putPool: { ms: 0.00601, msPerByte: 0.00000694 },
  requestMs: 0.011,
  requestPoolMs: 0.02,
  coordinatorMs: 0.0124,
  batchMs: 0.169,
  blockMs: 0.793,
};
