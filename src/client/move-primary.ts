/** Asks every replica for another primary, until a quorum says that it leads. Nothing here is proved. */
import type { Cluster } from "../formats/cluster/cluster.js";
import { NoticeCode, type ServerMessage } from "../formats/generated/client.js";
import { sizesOf } from "../formats/protocols.js";
import type { Credentials } from "../net/client-link.js";
import { TIMER_MS_MAX } from "./clock.js";
import { Links } from "./links.js";

const REPEAT_MS = 250;
const DETAIL_CHARACTERS_MAX = 200;

/**
 * Rejects with what the replicas said, once too many refuse for a quorum or the time is up.
 * @internal
 */
export function movePrimary(
  cluster: Cluster,
  credentials: Credentials,
  replica: number,
  timeoutMs: number,
): Promise<void> {
  const { length } = cluster.replicas;
  const { quorum } = sizesOf(cluster.protocol, length);
  const [agreed, refused] = [new Set<number>(), new Set<number>()];
  const reasons = new Map<number, string>();
  return new Promise((resolve, reject) => {
    const links = new Links(cluster, credentials, {
      onOpen: () => undefined,
      onMessage,
      onClose: (id, error) => note(id, error.message, error.refused),
    });
    const repeats = setInterval(askAll, REPEAT_MS);
    const timer = setTimeout(finish, Math.min(timeoutMs, TIMER_MS_MAX));
    askAll();

    function askAll(): void {
      for (const id of cluster.replicas.keys()) {
        if (!refused.has(id))
          links.send(id, { body: { $case: "movePrimary", value: { replica } } });
      }
    }
    function onMessage(id: number, { body }: ServerMessage): void {
      if (body?.$case === "notice") {
        const detail = JSON.stringify(body.value.detail.slice(0, DETAIL_CHARACTERS_MAX));
        // The release knows no such message, and takes it for a request.
        const old = detail === '"malformed request"';
        const reason = old ? "is too old to be asked; upgrade it" : `says ${detail}`;
        note(id, `replica ${id} ${reason}`, body.value.code !== NoticeCode.NOTICE_CODE_BUSY);
      } else if (body?.$case === "report") {
        reasons.delete(id);
        if (body.value.primary === replica && body.value.instances.at(-1)?.settled) agreed.add(id);
        if (agreed.size >= quorum) finish();
      }
    }
    function note(id: number, reason: string, final: boolean): void {
      reasons.set(id, reason);
      if (final && refused.add(id).size > length - quorum) finish();
    }
    function finish(): void {
      clearInterval(repeats);
      clearTimeout(timer);
      links.close();
      if (agreed.size >= quorum) return resolve();
      const heading = `Replica ${replica} has not become the primary, which takes ${quorum} replicas.`;
      reject(new Error([heading, ...[...reasons.values()].sort()].join("\n  ")));
    }
  });
}
