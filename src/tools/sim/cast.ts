/** Puts one member of a simulated cluster together: its hosts, its signer, and a liar's strings. */
import { kvApp } from "../../apps/kv/app.js";
import { type CoreConfig, DEFAULT_TUNING } from "../../core/config.js";
import { DEFAULT_RULES, NEWEST_VERSION } from "../../formats/cluster/configuration.js";
import { usesSigner } from "../../formats/protocols.js";
import { combine, type Puppet } from "./adversaries/behaviour.js";
import { type HostWorld, SimHost } from "./host.js";
import { firingTactics } from "./injection.js";
import { Random } from "./random.js";
import { SimSigner } from "./signer.js";

const CLIENT_KEYS = ["alice", "bob", "mallory"] as const;

interface Stage extends HostWorld {
  readonly faults: number;
  readonly quorum: number;
  readonly ordering: number;
  readonly ids: readonly number[];
  readonly random: Random;
  readonly loaded: boolean;
}

interface Cast {
  /** More than one for twins. */
  readonly hosts: SimHost[];
  /** For a script, if the member is Byzantine. */
  readonly puppet: Puppet | undefined;
}

function configOf({ options, protocol, replicas, domain, keys }: Stage, id: number): CoreConfig {
  return {
    version: options.version ?? NEWEST_VERSION,
    id,
    replicas,
    protocol,
    domain,
    rules: { ...DEFAULT_RULES, ...options.rules },
    tuning: { ...DEFAULT_TUNING, ...options.tuning },
    clients: CLIENT_KEYS.map((name, i) => {
      return { key: keys.clientKey(name).publicKey, name, role: i ? "writer" : "admin" } as const;
    }),
    app: options.app ?? kvApp,
  };
}

function puppetOf(
  sim: Stage,
  host: SimHost,
  twin: number,
  pactSeed: number,
  acted: () => void,
): Puppet {
  const { faults, quorum, scheduler } = sim;
  const { byzantine = {} } = sim.options;
  return {
    ...host.config,
    ...{ faults, quorum, twin },
    random: sim.random.fork(),
    pact: new Random(pactSeed),
    crypto: host.crypto,
    signer: host.signer?.port,
    accomplices: sim.ids.filter((id) => id in byzantine),
    victims: sim.ids.filter((id) => !(id in byzantine)),
    handles: () => (host.core ? host.probe.handles : []),
    clientKey: sim.keys.clientKey("mallory"),
    act: (run) => host.tell((member) => member.core && run(host.probe)),
    loaded: () => sim.loaded,
    nowMs: () => scheduler.nowMs,
    after: (delayMs, run) => scheduler.after(delayMs, run),
    send: (to, message) => sim.post.send(host.id, to, message),
    feed: (from, message) => host.tell((member) => member.onPeerMessage(from, message)),
    acted,
  };
}

/** Liars that are given one `pactSeed` draw the same numbers from their `pact`. */
export function castMember(sim: Stage, id: number, pactSeed: number): Cast {
  const { protocol, domain, keys, options, scheduler } = sim;
  const config = configOf(sim, id);
  const crypto = keys.cryptoOf(id);
  const verify = crypto.verifySigner.bind(crypto, id);
  const signerKeys = { verify, ...keys.signerKeysOf(id) };
  const { pipelineDepth } = config.rules;
  const instances = sim.ordering + 1;
  const component = { issuer: id, domain, instances, pipelineDepth, keys: signerKeys };
  const hosts: SimHost[] = [];
  const syncMs = (): number => hosts[0]?.syncMs() ?? sim.syncMs();
  const signer = usesSigner(protocol)
    ? new SimSigner(scheduler, sim.random.fork(), syncMs, component)
    : undefined;

  const behaviours = options.byzantine?.[id];
  const twins = Math.max(1, ...(behaviours ?? []).map(({ hosts = 1 }) => hosts));
  const injected = (behaviours ?? []).map((behaviour) => {
    return { behaviour, fired: sim.inject(`the behaviour "${behaviour.name}" of r${id}`) };
  });
  let scripted: Puppet | undefined;
  for (let twin = 0; twin < twins; twin++) {
    const host = new SimHost(sim, config, crypto, signer, sim.random.fork());
    hosts.push(host);
    if (!behaviours) continue;
    const puppet = (name: string, fired?: () => void): Puppet =>
      puppetOf(sim, host, twin, pactSeed, () => {
        sim.counts.add(name);
        fired?.();
      });
    scripted ??= puppet("scripted");
    host.tactics = combine(
      injected.map(({ behaviour, fired }) => {
        const tactics = behaviour.create(puppet(behaviour.name, fired));
        return firingTactics(combine([tactics]), fired);
      }),
    );
  }
  return { hosts, puppet: scripted };
}
