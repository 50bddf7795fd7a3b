/** A file or setting is wrong. The message names the cause and is fit to show as it is. */
export class ConfigError extends Error {
  override readonly name = "ConfigError";
  readonly code = "invalid";
}
