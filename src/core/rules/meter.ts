/**
 * What execution costs, counted so that every replica gets the same figure. The unit is roughly a
 * microsecond of one core. What an application computes between its calls to the store is not seen.
 */
export const PRICES = {
  /** Its signature, its session and its answer. */
  request: 100,
  /** Each attempt at a command. One that scans is attempted once more for each range. */
  command: 2,
  /** Of a request, and again of each attempt at a command. */
  inputBytesPerUnit: 512,
  read: 4,
  readBytesPerUnit: 1024,
  /** Stored results are writes too. */
  write: 4,
  writeBytesPerUnit: 128,
  /** Fetching one range from the state store. */
  range: 200,
  /** Each row of a scan, besides its bytes, which count as read. */
  scannedRow: 2,
  /** A scan also goes through all that the block has written so far. */
  passedWritesPerUnit: 32,
  /** An attempt that overflows the stack, in place of what it used: that differs between replicas. */
  overflow: 1_000_000,
};

/** Adds up the cost of one block. */
export class Meter {
  spent = 0;

  request(bytes: number): void {
    this.spent += PRICES.request + Math.floor(bytes / PRICES.inputBytesPerUnit);
  }

  command(bytes: number): void {
    this.spent += PRICES.command + Math.floor(bytes / PRICES.inputBytesPerUnit);
  }

  read(bytes: number): void {
    this.spent += PRICES.read + Math.floor(bytes / PRICES.readBytesPerUnit);
  }

  write(bytes: number): void {
    this.spent += PRICES.write + Math.floor(bytes / PRICES.writeBytesPerUnit);
  }

  /** `since` is what had been spent when the attempt began. */
  overflow(since: number): void {
    this.spent = since + PRICES.overflow;
  }

  range(): void {
    this.spent += PRICES.range;
  }

  scan(rows: number, bytes: number, passedWrites: number): void {
    this.spent +=
      rows * PRICES.scannedRow +
      Math.floor(bytes / PRICES.readBytesPerUnit) +
      Math.floor(passedWrites / PRICES.passedWritesPerUnit);
  }
}
