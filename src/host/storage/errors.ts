/** What can be wrong with a replica's data, each with its remedy. */
import { StorageError } from "../../files/errors.js";

const REJOIN = 'Run "destiny rejoin" on this replica\'s directory to rebuild it from its peers.';

export function damaged(path: string, detail: string): StorageError {
  return new StorageError("damaged", path, `${path} is damaged: ${detail}. ${REJOIN}`);
}

export function missing(path: string): StorageError {
  return new StorageError("missing", path, `${path} is missing, so data was lost. ${REJOIN}`);
}

export function tooNew(path: string, version: number, known: number): StorageError {
  const problem = `${path} has format version ${version}, and this program knows only ${known}`;
  return new StorageError("version", path, `${problem}. Upgrade destiny.`);
}
