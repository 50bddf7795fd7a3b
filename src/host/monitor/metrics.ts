/** Prometheus metrics. All but the histogram are read from their sources when they are scraped. */
import { readdir } from "node:fs/promises";
import { Counter, exponentialBuckets, Gauge, Histogram, Registry } from "prom-client";
import type { InstanceReport } from "../../formats/generated/client.js";
import { sizesOf } from "../../formats/protocols.js";
import type { PeerFigures } from "../../net/links.js";
import { PHASES } from "./activity.js";
import { diskMeter, type DiskUse } from "./disk.js";
import type { Examiner, Findings } from "./examiner.js";
import { hears, lagOf, type Subject } from "./subject.js";

type Value = number | boolean;
type Series = Iterable<readonly [label: string | number, value: Value]>;
/** A name that ends in `_total` is a counter. */
type Sample =
  | [name: string, help: string, value: Value]
  | [name: string, help: string, series: Series, label: string];

/** A queue's name ends in its unit, unless it counts items. */
function queuesIn(unit: "Bytes" | "Ms" | "", queues: Record<string, number>): Series {
  return Object.entries(queues).flatMap(([name, depth]) => {
    const [, queue = name, suffix = ""] = /^(.*)(Bytes|Ms)$/.exec(name) ?? [];
    return suffix === unit ? [[queue, unit === "Ms" ? depth / 1000 : depth] as const] : [];
  });
}

// prettier-ignore
function samples(subject: Subject, findings: Findings, disk: DiskUse): Sample[] {
  const { report } = findings;
  const queues = subject.queues();
  const { activity, transport, members } = subject;
  const { clients } = transport;
  const links = [...transport.peers];
  const byPeer = (read: (link: PeerFigures, id: number) => Value): Series =>
    links.map(([id, link]) => [id, read(link, id)]);
  // Prometheus keeps the label "instance" for the target that it scraped.
  const byInstance = (read: (instance: InstanceReport, number: number) => Value): [Series, string] =>
    [report.instances.map((instance, number) => [number, read(instance, number)]), "consensus_instance"];
  const cpu = process.cpuUsage();
  const memory = process.memoryUsage();
  return [
    ["destiny_commands_total", "Commands executed.", activity.commands],
    ["destiny_blocks_total", "Blocks executed.", activity.blocks],
    ["destiny_proposals_total", "Entries proposed by this replica.", activity.proposals],
    ["destiny_proposed_bytes_total", "Bytes in those entries.", activity.proposedBytes],
    ["destiny_commits_total", "Slots committed.", ...byInstance((_, n) => activity.commits.get(n) ?? 0)],
    ["destiny_height", "The last executed block.", report.height],
    ["destiny_snapshot_height", "The latest certified snapshot.", report.snapshotHeight],
    ["destiny_lag_blocks", "Blocks behind the height that f + 1 peers report.", lagOf(subject, report)],
    ["destiny_ready", "1 if /readyz succeeds.", findings.notReady === undefined],
    ["destiny_can_commit", "1 if the cluster can commit, as far as this replica sees.", findings.canCommit === true],
    ["destiny_can_prove", "1 if it can also prove every result.", findings.canProve === true],
    ["destiny_voting", "1 if this replica votes.", findings.voters.has(subject.id)],
    ["destiny_coordinating", "1 if it admits requests.", report.coordinating],
    ["destiny_signer_locked", "1 if its signer is lost or was rolled back.", activity.signerLocked],
    ["destiny_quorum", "Replicas needed to commit.", sizesOf(subject.protocol, members.length).quorum],
    ["destiny_replicas_heard", "Replicas heard from lately, itself included.", members.filter((_, id) => hears(report, id)).length],
    ["destiny_view", "The present view.", ...byInstance(({ view }) => view)],
    ["destiny_leader", "The id of the present leader.", ...byInstance(({ leader }) => leader)],
    ["destiny_probation", "1 while the owner is on probation.", ...byInstance(({ probation }) => probation)],
    ["destiny_view_changes_total", "Views entered, over all instances.", activity.viewChanges],
    ["destiny_steps_total", "Protocol steps, most of them recovery paths.", activity.steps, "step"],
    ["destiny_queue_depth", "The next three in one, with mixed units. Prefer those.", Object.entries(queues), "queue"],
    ["destiny_queue_items", "Items waiting.", queuesIn("", queues), "queue"],
    ["destiny_queue_bytes", "Bytes waiting.", queuesIn("Bytes", queues), "queue"],
    ["destiny_queue_seconds", "Work waiting, by the time that it should take.", queuesIn("Ms", queues), "queue"],
    ["destiny_peer_up", "1 if the peer was heard from lately.", byPeer((_, id) => hears(report, id)), "peer"],
    ["destiny_peer_connections", "Connections with the peer, of 2.", byPeer((link) => link.connections), "peer"],
    ["destiny_peer_sent_bytes_total", "Bytes sent, before TLS.", byPeer((link) => link.sentBytes), "peer"],
    ["destiny_peer_received_bytes_total", "Bytes received, after TLS.", byPeer((link) => link.receivedBytes), "peer"],
    ["destiny_peer_queue_bytes", "Bytes waiting to be sent.", byPeer((link) => link.queuedBytes), "peer"],
    ["destiny_peer_dropped_frames_total", "Frames dropped at a full queue.", byPeer((link) => link.droppedFrames), "peer"],
    ["destiny_peer_rejected_total", "Messages that no correct replica sends.", byPeer((_, id) => activity.rejections.get(id) ?? 0), "peer"],
    ["destiny_client_connections", "Open client connections.", clients.connections],
    ["destiny_client_connections_max", "How many of them the descriptors allow.", subject.clientConnectionsMax()],
    ["destiny_client_unfinished_bytes", "Room held by frames that clients have begun.", clients.unfinished.bytes],
    ["destiny_client_sent_bytes_total", "Bytes sent to clients.", clients.sentBytes],
    ["destiny_client_received_bytes_total", "Bytes received from clients.", clients.receivedBytes],
    ["destiny_client_queue_bytes", "Bytes waiting to be sent to clients.", clients.queuedBytes],
    ["destiny_handshakes", "Connections not yet authenticated.", transport.handshakes],
    ["destiny_refused_connections_total", "Connections refused or dropped.", activity.refusals, "reason"],
    ["destiny_disk_used_bytes", "Bytes in the data directory.", disk.parts, "part"],
    ["destiny_disk_free_bytes", "Free bytes on its file system.", disk.freeBytes],
    ["destiny_disk_size_bytes", "The size of that file system.", disk.sizeBytes],
    ["destiny_damage_found_total", "Times that a file was found damaged or missing.", Object.entries(subject.damageFound), "part"],
    ["destiny_segments_lacking", "Damaged or missing segments that no peer has sent yet.", subject.stateLog?.lacking().length ?? 0],
    // prom-client's own process metrics wake the event loop a hundred times a second.
    ["process_cpu_seconds_total", "User and system CPU time.", (cpu.user + cpu.system) / 1e6],
    ["process_resident_memory_bytes", "Resident memory.", memory.rss],
    ["process_start_time_seconds", "When the process started, in Unix time.", performance.timeOrigin / 1000],
    ["nodejs_heap_size_used_bytes", "JavaScript heap in use.", memory.heapUsed],
  ];
}

function register(registry: Registry, [name, help, values, label]: Sample): void {
  const settings = { name, help, labelNames: label ? [label] : [], registers: [registry] };
  const metric = name.endsWith("_total") ? new Counter(settings) : new Gauge(settings);
  if (typeof values !== "object") return metric.inc(Number(values));
  for (const [key, value] of values) metric.labels(String(key)).inc(Number(value));
}

function registerProblems(registry: Registry, { problems }: Findings): void {
  const gauge = new Gauge({
    name: "destiny_problem",
    help: "1 for each problem that this replica sees, and each replica that it concerns.",
    labelNames: ["cause", "replica_id"],
    registers: [registry],
  });
  for (const { cause, replicas } of problems) {
    for (const id of replicas) gauge.labels(cause, String(id)).set(1);
  }
}

export const METRICS_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** Gives the function that answers a scrape. */
export function createMetrics(subject: Subject, examiner: Examiner): () => Promise<string> {
  const phases = new Histogram({
    name: "destiny_phase_seconds",
    help: "Time that a batch coordinated here spent in each phase.",
    labelNames: ["phase"],
    buckets: exponentialBuckets(0.0005, 2, 16),
    registers: [],
  });
  for (const phase of PHASES) phases.zero({ phase });
  subject.activity.onPhase = (phase, durationMs) => phases.observe({ phase }, durationMs / 1000);
  const measureDisk = diskMeter(subject.dataDir);

  return async () => {
    const disk = await measureDisk();
    const descriptors = await readdir("/proc/self/fd").catch(() => undefined);
    const registry = new Registry();
    registry.registerMetric(phases);
    const findings = examiner.findings();
    for (const sample of samples(subject, findings, disk)) register(registry, sample);
    registerProblems(registry, findings);
    if (descriptors) {
      register(registry, ["process_open_fds", "Open file descriptors.", descriptors.length]);
    }
    return registry.metrics();
  };
}
