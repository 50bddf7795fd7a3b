import type { Calibration } from "./costs.js";

/** From `destiny lab calibrate`. */
export const DEFAULT_CALIBRATION: Calibration = {
  machine: "AMD EPYC, Node 20.20.2",
  signMs: 0.013,
  verifyMs: 0.034,
  signShareMs: 0.25,
  verifyGroupMs: 0.82,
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
  handleMs: 0.000555,
  messageMs: 0.001,
  jobMs: 0.01,
  network: { ms: 0.006, msPerByte: 8e-7 },
  put: { ms: 0.0045, msPerByte: 9.77e-7 },
  putPool: { ms: 0.002, msPerByte: 0.00000391 },
  requestMs: 0.007,
  coordinatorMs: 0.012,
  batchMs: 0.06,
  blockMs: 0.15,
};
