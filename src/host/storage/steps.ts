/** Lets a command await the stores, whose calls take a callback and report failure elsewhere. */
export class Steps {
  private failure: Error | undefined;
  private reject: (error: Error) => void = () => undefined;

  /** Ends the step that is under way, and every later one. */
  readonly fail = (error: unknown): void => this.reject((this.failure ??= error as Error));

  /** One at a time. */
  take<T = void>(begin: (done: (value: T) => void) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      this.reject = reject;
      if (this.failure) reject(this.failure);
      else begin(resolve);
    });
  }
}
