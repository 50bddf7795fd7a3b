/** The real host: assembles the core with its disk, signer, threads and network. */
import type { LookupFunction } from "node:net";
import { kvApp } from "../apps/kv/app.js";
import { type Application, defineApp, markPoolSafe, packOf } from "../core/application.js";
import { DivergenceError } from "../core/events.js";
import { Member } from "../core/member.js";
import { createCrypto } from "../crypto/create-crypto.js";
import { defined } from "../formats/assert.js";
import { formatAddress } from "../formats/cluster/address.js";
import { checkHonoured } from "../formats/cluster/honoured.js";
import { flushChannels } from "../net/channel.js";
import { Transport, type TransportEvents } from "../net/transport.js";
import type { Replica, ReplicaOptions } from "./api.js";
import { DescriptorBudget } from "./descriptors.js";
import { type LoadedReplica, loadReplica } from "./directories/replica-dir.js";
import { explainFailure, listenFailure } from "./failure.js";
import { Lifetime } from "./lifetime.js";
import { Log } from "./log.js";
import { Activity } from "./monitor/activity.js";
import { Examiner } from "./monitor/examiner.js";
import { ProblemLog } from "./monitor/problem-log.js";
import { MonitorServer } from "./monitor/server.js";
import type { Subject } from "./monitor/subject.js";
import { LinkThread } from "./network/link-thread.js";
import { Offload, POOL_SIZES, spareThreads } from "./offload.js";
import { Repairs } from "./repairs.js";
import { openSigner } from "./signer/open.js";
import { WatchedSigner } from "./signer/watched.js";
import { openStorage } from "./storage/storage.js";
import { logRulesOf } from "./storage/stores.js";
import { isUnhurried, routeOf } from "./traffic.js";

// The store reads its bytes by index and through the protobuf reader, and never by their `buffer`.
markPoolSafe(kvApp);

/** Resolves once the replica has read its data and is listening. It needs no peer for that. */
export async function startReplica(options: ReplicaOptions): Promise<Replica> {
  const app = defineApp(options.app ?? kvApp);
  const replica = loadReplica(options.dir);
  checkHonoured(replica.cluster, app, replica.clusterFile, packOf(app));
  const log = new Log({ replica: replica.id }, options.logLevel ?? "warn");
  const repairs = new Repairs(replica, log);
  const begin = (discardIndex: boolean): Run =>
    startRun({ replica, app, log, repairs, discardIndex, lookup: options.lookup });
  let run = begin(false);
  let closing = false;
  let started = false;
  let onStarted = (): void => {};

  /** One run follows another for as long as each ends on an index that can be built again. */
  async function supervise(): Promise<void> {
    for (;;) {
      if (await run.started) {
        started = true;
        onStarted();
      }
      const failure = await run.ended;
      if (!failure) return;
      repairs.allowRebuild(failure.error);
      if (closing) return;
      run = begin(true);
    }
  }

  const supervised = supervise();
  const closed = supervised.then(
    () => log.write("info", "replica stopped"),
    (cause: unknown) => {
      const error = explainFailure(cause, options.dir);
      if (started) log.write("error", "replica failed", { cause: error.message });
      throw error;
    },
  );
  await new Promise<void>((resolve, reject) => {
    onStarted = resolve;
    // After a start, `closed` is the caller's to handle.
    supervised.catch(() => (started ? undefined : closed.catch(reject)));
  });
  return {
    id: replica.id,
    closed,
    async close() {
      closing = true;
      await run.leave();
    },
  };
}

/** A replica from opening its data to closing it. It shares nothing with the run before. */
interface Run {
  /** False if it failed first. */
  readonly started: Promise<boolean>;
  readonly ended: Lifetime["ended"];
  leave(): Promise<void>;
}

function startRun(parts: Omit<Host, "life" | "member">): Run {
  const life = new Lifetime();
  const member = new Member("tight");
  const started = assemble({ ...parts, life, member })
    .catch(life.fail)
    .then(() => !life.stopped);
  return {
    started,
    ended: life.ended,
    async leave() {
      await started;
      life.guard(() => member.leave(() => life.stop()))();
      await life.ended;
    },
  };
}

interface Host {
  readonly replica: LoadedReplica;
  readonly app: Application;
  readonly log: Log;
  readonly life: Lifetime;
  readonly member: Member;
  readonly repairs: Repairs;
  readonly discardIndex: boolean;
  readonly lookup: LookupFunction | undefined;
}

async function assemble(host: Host): Promise<void> {
  const { replica, app, log, life, member, repairs, discardIndex, lookup } = host;
  const { id, cluster, secrets, tuning, dataDir, listen, statusListen } = replica;
  const { version, protocol, domain, rules, clients } = cluster;

  const replicas = cluster.replicas.length;
  const threads = replica.threads ?? spareThreads(cluster, id);
  const descriptors = new DescriptorBudget(replicas - 1, threads);
  life.own(() => descriptors.close());
  if (descriptors.short) {
    log.write("warn", "too few file descriptors", { descriptors: descriptors.limit });
  }

  const monitor = new MonitorServer(descriptors.monitor);
  life.own(() => monitor.close());
  // Probes are told why a start takes long. If the port is taken, the likeliest cause is a second
  // copy of this replica, and the lock on its data says that better.
  const monitorFailure = await monitor
    .listen(statusListen)
    .catch((error: unknown) => listenFailure(error, statusListen, "statusListen"));
  const storage = await openStorage({
    directory: dataDir,
    cluster: domain.cluster,
    application: app.name,
    snapshotLogBytes: rules.snapshotLogBytes,
    logRules: logRulesOf(version, rules),
    discardIndex,
    threaded: threads > 0,
    onFailure: life.fail,
    onDamage: (error) => repairs.noteChunk(error),
  });
  life.own(() => storage.close());
  if (monitorFailure) throw monitorFailure;
  const { journal, state, snapshots } = storage;
  if (journal.tornTail) log.write("warn", "unfinished write cut from log", { ...journal.tornTail });

  const signer = await openSigner(
    { ...replica, threads },
    {
      onFailure: life.fail,
      onWarning: (message, cause) => log.limited("warn", message, "", { cause }),
    },
  );
  // The storage may have failed meanwhile, and the next run needs the signer's lock.
  if (life.stopped) return signer?.close();
  life.own(() => signer?.close());

  life.own(() => member.stop());
  const activity = new Activity(log, replicas);
  const transport = new Transport({
    id,
    seed: secrets.identity,
    replicas: cluster.replicas.map(({ address, identityKey: key }, id) => ({
      ...address,
      id,
      key,
    })),
    terms: { fingerprint: domain.cluster, protocol, app, pack: packOf(app), version },
    routeOf: (message) => routeOf(protocol, id, message),
    isUnhurried: (message) => isUnhurried(cluster.replicas.length, message),
    events: eventsFor(member, activity, life),
    lookup,
    limits: descriptors,
    openLinks: threads > 0 ? (options) => new LinkThread(options, life.fail) : undefined,
  });
  life.own((error) => {
    if (error instanceof DivergenceError) {
      examiner.sayLastWord(transport);
      flushChannels();
    }
    return transport.close();
  });

  const crypto = { ...createCrypto(cluster, secrets) };
  if (threads > 0) crypto.hash = transport.decoder.sparing(crypto.hash);
  const offload = new Offload({
    threads,
    crypto,
    keys: { publicKeys: cluster, secrets },
    turns: transport.turns,
    onFull: (full) => transport.hold(full),
    onError: life.fail,
  });
  life.own(() => offload.close());
  const run: Offload["run"] = (job, done) => offload.run(job, life.guard(done));

  const watched = signer && new WatchedSigner(signer.signer, (event) => life.guard(event));
  const subject: Subject = {
    id,
    protocol,
    version,
    fingerprint: domain.cluster,
    app,
    members: cluster.replicas.map(({ name, address }) => ({
      name,
      address: formatAddress(address),
    })),
    dataDir,
    activity,
    transport,
    journal,
    damageFound: repairs.found,
    stateLog: snapshots.log,
    signer: watched && { state: () => signer.state(), calls: [watched.votes, watched.checks] },
    core: () => defined(member.core, "a running core"),
    clientConnectionsMax: () => descriptors.clients.connections,
    queues: () => ({ ...core.queues(), signatureWorkMs: Math.round(offload.backlogMs) }),
  };
  const examiner = new Examiner(subject);

  const core = member.start({
    config: { version, id, replicas, protocol, domain, rules, tuning, clients, app },
    rejoin: storage.rejoin,
    ports: {
      clock: life,
      network: examiner.stamping(transport),
      journal,
      state,
      snapshots,
      crypto,
      pooled: threads > 0,
      signer: watched,
      offload: run,
      pooling: threads > 0 ? { ...POOL_SIZES, run } : undefined,
      observe: (event) => activity.observe(event),
    },
  });

  await transport.start(listen).catch((error: unknown) => {
    throw listenFailure(error, listen, "listen");
  });
  if (life.stopped) return transport.close();
  monitor.show(subject, examiner);
  const problems = new ProblemLog(log);
  life.after(tuning.timeoutMs, function examine() {
    examiner.check();
    problems.check(examiner.findings());
    life.after(tuning.timeoutMs, examine);
  });
  log.write("info", "replica started", {
    protocol,
    app: `${app.name} ${app.version}`,
    pack: packOf(app),
    fingerprint: cluster.fingerprint,
    height: core.report().height,
    rejoin: storage.rejoin !== undefined,
    threads,
    descriptors: descriptors.limit,
    clientConnections: descriptors.clients.connections,
    listen: formatAddress(listen),
    status: `http://${formatAddress(statusListen)}/`,
  });
}

function eventsFor(member: Member, activity: Activity, life: Lifetime): TransportEvents {
  function ask<T>(question: () => T, otherwise: T): T {
    let answer = otherwise;
    life.guard(() => (answer = question()))();
    return answer;
  }
  return {
    height: () => ask(() => member.core?.report().height ?? 0, 0),
    knowsClient: (key) => ask(() => member.core?.roleOf(key) !== undefined, false),
    onRefusal: life.guard((error, address) => activity.refusal(error, address)),
    onPeerTrouble: life.guard((peer, error) => activity.peerTrouble(peer, error)),
    onPeerUp: life.guard((peer) => {
      activity.peerUp(peer);
      member.onPeerUp(peer);
    }),
    onPeerDown: life.guard((peer) => {
      activity.peerDown(peer);
      member.onPeerDown(peer);
    }),
    onPeerMessage: life.guard((from, message) => {
      activity.peerMessage(from, message);
      member.onPeerMessage(from, message);
    }),
    onClientMessage: life.guard((connection, key, message) => {
      member.onClientMessage(connection, key, message);
    }),
    onClientClosed: life.guard((connection, error) => {
      activity.clientClosed(error);
      member.onClientClosed(connection);
    }),
  };
}
