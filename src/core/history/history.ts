import { defined } from "../../formats/assert.js";
import { copyBytes } from "../../formats/bytes.js";
import type {
  Code,
  CodeRecord,
  HistoryRecord,
  UpgradeCertificate,
} from "../../formats/generated/history.js";
import { type BlockStatement, sameStatement } from "../../formats/statements.js";
import { ReplayError } from "../events.js";
import type { Progress } from "../progress.js";

/**
 * What the journal remembers of execution: the code that runs the blocks, and what each block came
 * to. A start runs again the blocks that the state had not taken, and must come to the same.
 */
export class History implements CodeRecord {
  /** False for a journal that is empty, or that release 0.1 wrote. */
  recorded = false;
  code: Code | undefined;
  certificate: UpgradeCertificate | undefined;
  ran = 0;
  /** Blocks that ran before the start, and have yet to run again. */
  private readonly expected = new Map<number, BlockStatement>();

  constructor(
    private readonly progress: Progress,
    private readonly append: (record: HistoryRecord) => void,
  ) {}

  /** Blocks up to here belong to code that came before `code`. */
  get since(): number {
    return this.certificate?.height ?? 0;
  }

  restore({ body }: HistoryRecord): void {
    const record = defined(body, "a history record of a known kind");
    if (record.$case === "code") {
      const { code, certificate, ran } = record.value;
      this.recorded = true;
      this.code = code;
      this.certificate = certificate && {
        height: certificate.height,
        signature: copyBytes(certificate.signature),
      };
      this.ran = Math.max(this.ran, ran);
      return;
    }
    const { height, resultsRoot, digest } = record.value;
    this.ran = Math.max(this.ran, height);
    if (height <= this.progress.head.height) return;
    const copy = { height, resultsRoot: copyBytes(resultsRoot), digest: copyBytes(digest) };
    this.expected.set(height, copy);
  }

  /** Call before the state takes the block, so that one which comes out otherwise leaves no trace. */
  onBlock(statement: BlockStatement): void {
    const { height } = statement;
    const earlier = this.expected.get(height);
    if (earlier && !sameStatement(earlier, statement)) throw new ReplayError(height);
    this.ran = Math.max(this.ran, height);
    if (!this.expected.delete(height)) this.append({ body: { $case: "block", value: statement } });
  }

  /** A state that came by a snapshot is this code's too, though its blocks did not run here. */
  onState(): void {
    if (this.progress.head.height <= this.ran) return;
    this.ran = this.progress.head.height;
    this.save();
  }

  setCode(code: Code | undefined, certificate: UpgradeCertificate | undefined): void {
    this.code = code;
    this.certificate = certificate;
    this.save();
  }

  /** Older records may go once the state has made durable the blocks that it holds now. */
  save(): void {
    const { code, certificate, ran } = this;
    this.append({ body: { $case: "code", value: { code, certificate, ran } } });
    for (const [height, value] of this.expected) {
      if (height <= this.progress.head.height) this.expected.delete(height);
      else this.append({ body: { $case: "block", value } });
    }
  }
}
