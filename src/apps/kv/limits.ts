/**
 * The store's numbers that decide results. They are frozen for its version 1: with any other value,
 * a log would replay differently. None is derived from a limit of the engine or of the client, so
 * raising one of those cannot change them.
 */

export const KEY_BYTES_MAX = 4096;
/** The start of a later page is one byte longer than the key before it. */
export const START_BYTES_MAX = KEY_BYTES_MAX + 1;
export const VALUE_BYTES_MAX = 2 ** 20;

/** Of both branches together. A transaction may have as many comparisons. */
export const TXN_OPERATIONS_MAX = 1024;
/** Of the values in a transaction's result. */
export const TXN_RESULT_BYTES_MAX = 2 ** 21;

export const PAGE_ENTRIES_DEFAULT = 1000;
export const PAGE_ENTRIES_MAX = 10_000;

/** The decoder's budget. It has room for a transaction some times too long, to refuse it by name. */
export const COMMAND_READS_MAX = 65_536;
