/**
 * `destiny-bft/app`: all that an application may use. It has no native code and imports nothing from
 * Node, so an application bundles into one file.
 */
export {
  type Application,
  type CommandContext,
  defineApp,
  LimitError,
  type ScanOptions,
  type ScanPage,
  type Store,
} from "./core/application.js";
export { decodeMessage, encodeMessage, type MessageSchema } from "./formats/app-codec.js";
export { isCanonical } from "./formats/canonical.js";
export type { RoleName } from "./formats/cluster/configuration.js";
