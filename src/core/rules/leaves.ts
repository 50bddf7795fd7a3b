import { HASH_BYTES } from "../../formats/bytes.js";
import type { Outcome } from "../../formats/generated/client.js";
import type { Results } from "../../formats/generated/state.js";
import { PackedTree, type Tree } from "../../formats/merkle.js";
import type { Hash } from "../../formats/signed-bytes.js";
import { requestLeaf } from "../../formats/statements.js";
import { bundleOf, hashAnswer, treeOf } from "./jobs.js";
import type { Pooling } from "./pooling.js";
import type { ParsedRequest } from "./requests.js";
import { rootOffsetIn } from "./stored.js";

/** A request that has run. Its Results are encoded already, and lack only their root. */
interface Unhashed {
  readonly index: number;
  readonly parsed: ParsedRequest;
  readonly ran: Pick<Results, "results" | "failed">;
  readonly row: Uint8Array;
}

/** A short hash takes about as long as this many more bytes do. */
const HASH_WEIGHT = 512;

/** The leaves of a block's tree, one for each answer. A pool hashes them while later requests run. */
export class Leaves {
  private bytes = Buffer.allocUnsafe(HASH_BYTES);
  private count = 0;
  private unsent: Unhashed[] = [];
  private unsentWeight = 0;
  private readonly sent = new Set<readonly Unhashed[]>();

  constructor(
    private readonly hash: Hash,
    private readonly pooling: Pooling | undefined,
  ) {}

  /** Every leaf is known, and every stored result has its root. */
  get complete(): boolean {
    return this.unsent.length + this.sent.size === 0;
  }

  /** For a request in which nothing ran now. `ran` is what it came to before. */
  addStale({ request, digest }: ParsedRequest, outcome: Outcome, ran: Results | undefined): void {
    const named = ran ? { ...request, target: ran.target } : request;
    const [count, content] = [ran?.results.length ?? 0, ran?.commandsRoot ?? digest];
    const index = this.reserve();
    this.bytes.set(requestLeaf(this.hash, named, outcome, count, content), HASH_BYTES * index);
  }

  addFresh(parsed: ParsedRequest, ran: Unhashed["ran"], row: Uint8Array): void {
    const answer = { index: this.reserve(), parsed, ran, row };
    if (!this.pooling) return this.hashHere(answer);
    this.unsent.push(answer);
    const hashes = 2 * ran.results.length + 1;
    this.unsentWeight += parsed.signed.body.length + row.length + HASH_WEIGHT * hashes;
    if (this.unsentWeight >= this.pooling.pieceBytes) this.flush();
  }

  /** Has all that waits hashed: by the pool, if that is worth the hand-over. */
  flush(): void {
    const { pooling, unsent: answers, unsentWeight } = this;
    if (answers.length === 0) return;
    this.unsent = [];
    this.unsentWeight = 0;
    if (!pooling || unsentWeight < pooling.leastBytes)
      return answers.forEach((answer) => this.hashHere(answer));
    const parts: Uint8Array[] = [];
    for (const { parsed, row } of answers) parts.push(parsed.signed.body, row);
    this.sent.add(answers);
    pooling.run({ kind: "hash-answers", ...bundleOf(parts) }, (hashes) => {
      if (!this.sent.delete(answers)) return;
      answers.forEach((answer, i) => this.fill(answer, hashes, 2 * i, hashes, 2 * i + 1));
    });
  }

  /** Waits for nobody. A request that is repeated within its block needs its root at once. */
  completeNow(): void {
    for (const answers of [...this.sent, this.unsent])
      for (const answer of answers) this.hashHere(answer);
    this.sent.clear();
    this.unsent = [];
    this.unsentWeight = 0;
  }

  /** Once they are complete. `done` may be called at once. */
  buildTree(done: (tree: Tree) => void): void {
    const { pooling, count } = this;
    const leaves = this.bytes.subarray(0, HASH_BYTES * count);
    if (!pooling || HASH_WEIGHT * (count - 1) <= pooling.leastBytes)
      return done(treeOf(this.hash, leaves));
    pooling.run({ kind: "build-tree", leaves }, ({ root, nodes }) =>
      done(new PackedTree(root, nodes, count)),
    );
  }

  private reserve(): number {
    if (HASH_BYTES * this.count === this.bytes.length) {
      const grown = Buffer.allocUnsafe(8 * this.bytes.length);
      grown.set(this.bytes);
      this.bytes = grown;
    }
    return this.count++;
  }

  private hashHere(answer: Unhashed): void {
    const [root, leaf] = hashAnswer(this.hash, answer.parsed.request, answer.ran);
    this.fill(answer, root, 0, leaf, 0);
  }

  /** The root and the leaf are each given as a run of hashes, and a place in it. */
  private fill(
    { index, row }: Unhashed,
    roots: Uint8Array,
    root: number,
    leaves: Uint8Array,
    leaf: number,
  ): void {
    const { bytes } = this;
    const rootAt = rootOffsetIn(row);
    for (let i = 0; i < HASH_BYTES; i++) {
      row[rootAt + i] = roots[HASH_BYTES * root + i] as number;
      bytes[HASH_BYTES * index + i] = leaves[HASH_BYTES * leaf + i] as number;
    }
  }
}
