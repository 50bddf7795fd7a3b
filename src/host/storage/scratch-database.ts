/** A LevelDB database in a temporary folder, for a command that reads a state. */
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Row } from "../../core/rules/rows.js";
import { attempt } from "../../files/errors.js";
import { defined } from "../../formats/assert.js";
import { MIB } from "../../formats/limits.js";
import { EventGate } from "./event-gate.js";
import { NodeFileSystem } from "./node-file-system.js";
import type { Writes } from "./state/backend.js";
import { LevelBackend } from "./state/level-backend.js";
import { Steps } from "./steps.js";

export const PAGE = { rowsMax: 4096, bytesMax: MIB };

/** Only its user can look into it. The caller removes it. */
export function temporaryFolder(): string {
  const prefix = join(tmpdir(), "destiny-state-");
  return attempt("create", prefix, () => fs.mkdtempSync(prefix));
}

/** Call `close` in the end, even if `open` fails. */
export class ScratchDatabase {
  private readonly allSteps: Steps[] = [];
  readonly gate = new EventGate((error) => this.allSteps.forEach(({ fail }) => fail(error)));
  readonly disk = new NodeFileSystem(this.gate);
  readonly steps = this.newSteps();
  private opened: LevelBackend | undefined;

  constructor(
    readonly directory: string,
    readonly signal: AbortSignal | undefined,
  ) {}

  get backend(): LevelBackend {
    return defined(this.opened, "an open database");
  }

  /** They fail with the database, and can be given up without it. */
  newSteps(): Steps {
    const steps = new Steps();
    this.allSteps.push(steps);
    return steps;
  }

  /** A "new index" is made in an empty folder. */
  async open(what: "copy" | "new index"): Promise<void> {
    const { disk, gate, directory } = this;
    const isIndex = what === "new index";
    this.opened = new LevelBackend(
      { fs: disk, gate, directory, isIndex, isScratch: true },
      isIndex,
    );
    await this.steps.take((done) => this.backend.open(done));
  }

  async write(writes: Writes): Promise<void> {
    await this.steps.take((done) => this.backend.write(writes, done));
    this.signal?.throwIfAborted();
  }

  async *pages(from: string, end: string): AsyncGenerator<Row[]> {
    const view = this.backend.view(from, end);
    for (let start = from, more = true; more;) {
      let rows: Row[];
      [rows, more] = await this.steps.take<[Row[], boolean]>((done) =>
        view.scan({ start, end, ...PAGE }, (...page) => done(page)),
      );
      this.signal?.throwIfAborted();
      yield rows;
      start = `${rows.at(-1)?.[0]}\0`;
    }
    view.close();
  }

  async close(): Promise<void> {
    await this.gate.shut();
    try {
      await this.opened?.close();
    } finally {
      this.disk.closeAll();
    }
  }
}
