import { setFlagsFromString } from "node:v8";

/**
 * For a process that is ours alone. State lives on disk, so the live heap is a few tens of megabytes
 * while far more passes through it. Left alone, V8 then collects the whole heap twice a second.
 */
export function widenHeap(): void {
  setFlagsFromString("--heap-growing-percent=300");
}
