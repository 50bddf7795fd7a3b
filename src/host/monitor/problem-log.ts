import type { Diagnosis } from "../../diagnosis/diagnose.js";
import type { Log } from "../log.js";

/** What passes sooner, as at every restart, is not worth a line. This also bounds a liar's lines. */
const CHECKS_TO_SETTLE = 3;

/** Logs each problem, and each verdict that is not good, when it has settled and when it ends. */
export class ProblemLog {
  private seen = new Map<string, { checks: number; ended: () => void }>();

  constructor(private readonly log: Log) {}

  check({ canCommit, canProve, problems }: Diagnosis): void {
    const { log, seen: before } = this;
    this.seen = new Map();
    const note = (key: string, began: () => void, ended: () => void): void => {
      const checks = (before.get(key)?.checks ?? 0) + 1;
      before.delete(key);
      this.seen.set(key, { checks, ended });
      if (checks === CHECKS_TO_SETTLE) began();
    };

    for (const { cause, replicas, message: detail, remedy: next } of problems) {
      const fields = { cause, replicas: replicas.join() };
      note(
        `${cause} ${fields.replicas}`,
        () => log.write("warn", "problem found", { ...fields, detail, next }),
        () => log.write("info", "problem ended", fields),
      );
    }
    const causes = problems.map(({ cause }) => cause).join();
    const lost = canCommit === false ? "commit" : canProve === false ? "prove" : undefined;
    if (lost) {
      note(
        lost,
        () => log.write("error", `cluster cannot ${lost}`, { causes }),
        () => log.write("info", `cluster can ${lost} again`),
      );
    }
    for (const [key, { checks, ended }] of before) {
      // A cluster that has gone from bad to worse, or out of sight, has not recovered.
      const recovered = key === "commit" ? canCommit : key === "prove" ? canProve : true;
      if (checks < CHECKS_TO_SETTLE) continue;
      if (recovered) ended();
      else this.seen.set(key, { checks, ended });
    }
  }
}
