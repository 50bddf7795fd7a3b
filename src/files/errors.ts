export type StorageErrorCode =
  /** The operating system refused a call. */
  | "io"
  | "damaged"
  | "missing"
  /** Written by a newer version of the program. */
  | "version"
  | "locked"
  /** Belongs to another cluster or application, or is in the way. */
  | "mismatch";

/** The message names the file and the cause, and says what to do next. */
export class StorageError extends Error {
  override readonly name = "StorageError";

  constructor(
    readonly code: StorageErrorCode,
    readonly path: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function ioFailure(action: string, path: string, cause: unknown): StorageError {
  if (cause instanceof StorageError) return cause;
  const { code, message } = cause as NodeJS.ErrnoException;
  const full = code === "ENOSPC" || code === "EDQUOT" || /no space left/i.test(message);
  const advice = full ? "Make room on the disk" : "Check the disk and the file's permissions";
  const text = `Cannot ${action} ${path}: ${message}. ${advice}, then try again.`;
  return new StorageError("io", path, text, { cause });
}

/** Runs a call to the operating system, and names the file if it fails. */
export function attempt<T>(action: string, path: string, run: () => T): T {
  try {
    return run();
  } catch (error) {
    throw ioFailure(action, path, error);
  }
}
