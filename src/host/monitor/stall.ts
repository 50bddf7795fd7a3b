/**
 * Notices that something has work waiting and finishes none of it. It counts checks and not time,
 * so a process that was paused or overloaded does not blame its disk or its signer.
 */
export class Stall {
  private checks = 0;
  private finished = 0;

  /** `read` gives whether work waits, and a number that changes whenever some is finished. */
  constructor(
    private readonly checksMax: number,
    private readonly read: () => [waiting: boolean, finished: number],
  ) {}

  check(): void {
    const [waiting, finished] = this.read();
    this.checks = waiting && finished === this.finished ? this.checks + 1 : 0;
    this.finished = finished;
  }

  /** It ends with the first work that is finished, not at the next check. */
  get stalled(): boolean {
    if (this.checks < this.checksMax) return false;
    const [waiting, finished] = this.read();
    return waiting && finished === this.finished;
  }
}
