/** Held at 1.5.1, which ships no types, because loading 1.6.0 crashes Node 20. */
declare module "fs-native-extensions" {
  /**
   * Takes an advisory lock, which lasts until `fd` is closed or its process ends. It is exclusive
   * unless `shared`, which needs only a descriptor that is open for reading.
   */
  export function tryLock(fd: number, options?: { shared: boolean }): boolean;
}
