import { Kind, RecordReader } from "../../dist/core/rules/records.js";

/** The last value of each row that a block changed. With records, `rows` lacks the application's. */
export function writesOf(rows, records) {
  const writes = new Map(rows);
  for (const piece of records?.records[1] ?? []) {
    for (const record = new RecordReader(piece); record.next();) {
      if (record.kind !== Kind.mark)
        writes.set(record.key, record.isRow ? record.value : undefined);
    }
  }
  return writes;
}
