// A notary. A command is the SHA-256 hash of a document. The result is JSON that says who first
// registered that hash, and when in the cluster's history. It never changes afterwards.
import { defineApp } from "destiny-bft/app";

export default defineApp({
  name: "notary",
  version: 1,
  execute(hash, { store, client, height, sequence }) {
    if (hash.length !== 32) throw new Error("a command is a SHA-256 hash: 32 bytes");
    const earlier = store.get(hash);
    if (earlier) return earlier;
    const record = new TextEncoder().encode(JSON.stringify({ owner: client, height, sequence }));
    store.put(hash, record);
    return record;
  },
});
