// Pinned to 1.5.1, which ships no types: 1.6.0 crashes Node 20 when it is loaded.
declare module "fs-native-extensions" {
  /** Takes an exclusive lock on the whole file, or gives false if another descriptor holds one. */
  export function tryLock(fd: number): boolean;
}
