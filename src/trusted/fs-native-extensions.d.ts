/** Held at 1.5.1, which ships no types, because loading 1.6.0 crashes Node 20. */
declare module "fs-native-extensions" {
  /** Takes an exclusive advisory lock, which lasts until `fd` is closed or its process ends. */
  export function tryLock(fd: number): boolean;
}
