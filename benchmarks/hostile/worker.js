import { parentPort } from "node:worker_threads";
import { JOBS } from "./rows.js";

parentPort.on("message", ({ kind, job }) => parentPort.postMessage(JOBS[kind](job)));
