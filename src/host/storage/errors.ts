/** What can be wrong with a replica's data, each with its remedy. */
import { StorageError } from "../../files/errors.js";

const REJOIN = 'Run "destiny rejoin" on this replica\'s directory to rebuild it from its peers.';

export function damaged(path: string, detail: string): StorageError {
  return new StorageError("damaged", path, `${path} is damaged: ${detail}. ${REJOIN}`);
}

export function missing(path: string): StorageError {
  return new StorageError("missing", path, `${path} is missing, so data was lost. ${REJOIN}`);
}

export function mismatch(path: string, problem: string): StorageError {
  return new StorageError("mismatch", path, `${path} ${problem}`);
}

export function tooNew(path: string, version: number, known: number): StorageError {
  const problem = `${path} has format version ${version}, and this program knows only ${known}`;
  return new StorageError("version", path, `${problem}. Upgrade destiny.`);
}

/** For one who is saving what a replica holds. There may be no peer left to rebuild it from. */
export function withoutRemedy<T>(error: T): T | StorageError {
  if (!(error instanceof StorageError)) return error;
  return new StorageError(error.code, error.path, error.message.replace(` ${REJOIN}`, ""));
}
