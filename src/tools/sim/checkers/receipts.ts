/** Checks that nothing is signed twice, and that no replica goes against a receipt. */
import type { BlockStatement as Statement } from "../../../formats/statements.js";
import { hex, Violation } from "./violation.js";

interface Height {
  /** What each correct replica has signed. */
  readonly signed: Map<number, string>;
  /** What each correct replica that still has its data came to when it last ran the block. */
  readonly ran: Map<number, string>;
  proved: string | undefined;
}

function textOf({ resultsRoot, digest }: Statement): string {
  return `${hex(resultsRoot).slice(0, 16)}/${hex(digest).slice(0, 16)}`;
}

/**
 * A statement counts as proved once a proof of it is sent, and also once the liars could make one
 * from the shares that correct replicas have sent. A replica's word counts alike in either kind of proof.
 */
export class Receipts {
  private readonly heights = new Map<number, Height>();

  /** `sharesNeeded` gives how many shares the liars lack for a proof. */
  constructor(private readonly sharesNeeded: () => number) {}

  signed(replica: number, statement: Statement): void {
    const { signed } = this.at(statement.height);
    const [earlier, text] = [signed.get(replica), textOf(statement)];
    if (earlier !== undefined && earlier !== text) {
      const what = `${earlier} and then ${text} for block ${statement.height}`;
      throw new Violation("signed-twice", `replica ${replica} signed ${what}`);
    }
    signed.set(replica, text);
    const alike = [...signed.values()].filter((other) => other === text);
    if (alike.length >= this.sharesNeeded()) this.proved(statement);
  }

  proved(statement: Statement): void {
    const height = this.at(statement.height);
    const text = textOf(statement);
    this.check(statement.height, "another proof has", text);
    height.proved = text;
    for (const [replica, ran] of height.ran)
      this.check(statement.height, `replica ${replica} got`, ran);
  }

  ran(replica: number, statement: Statement): void {
    const text = textOf(statement);
    this.at(statement.height).ran.set(replica, text);
    this.check(statement.height, `replica ${replica} got`, text);
  }

  /** A crash may lose a block that nobody was told of. What the replica has signed still counts. */
  rewound(replica: number): void {
    for (const { ran } of this.heights.values()) ran.delete(replica);
  }

  /** The replica has lost its data, and with it the memory of what it signed. */
  forget(replica: number): void {
    for (const { signed } of this.heights.values()) signed.delete(replica);
  }

  private check(height: number, who: string, text: string): void {
    const { proved } = this.at(height);
    if (proved === undefined || proved === text) return;
    const detail = `block ${height} is proved as ${proved}, but ${who} ${text}`;
    throw new Violation("receipt-contradicted", detail);
  }

  private at(height: number): Height {
    const known = this.heights.get(height);
    if (known) return known;
    const fresh: Height = { signed: new Map(), ran: new Map(), proved: undefined };
    this.heights.set(height, fresh);
    return fresh;
  }
}
