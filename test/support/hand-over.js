/** Copies a job or its result as a hand-over between threads does: what it transfers is gone for its sender. */
export const handOver = (value) => structuredClone(value, { transfer: value.transfer ?? [] });
