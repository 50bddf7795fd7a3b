/** A file or setting is wrong. The message names the cause and is fit to show as it is. */
export class ConfigError extends Error {
  /** The name of the class. */
  override readonly name = "ConfigError";
  /** The same code as a call's wrong argument has. */
  readonly code = "invalid";
}
