// The faults. Each takes a victim and another host, starts, and gives the function that ends it.
// That function gives false if the fault struck nothing.

async function kill(services) {
  await Promise.all(services.map((service) => service.kill()));
  return () => Promise.all(services.map((service) => service.start()));
}

function pause(service) {
  service.signal("SIGSTOP");
  return () => service.signal("SIGCONT");
}

const touches = (id) => (from, to) => from === id || to === id;

export const FAULTS = {
  "kill replica": { start: ({ victim }) => kill([victim.replica]) },
  "kill signer": { needsSigner: true, start: ({ victim }) => kill([victim.signer]) },
  "kill all": { total: true, start: ({ hosts }) => kill(hosts.flatMap((host) => host.services)) },
  "pause replica": { start: ({ victim }) => pause(victim.replica) },
  "pause signer": { needsSigner: true, start: ({ victim }) => pause(victim.signer) },
  isolate: { start: ({ network, victim }) => network.cut(touches(victim.id)) },
  "isolate with resets": {
    start: ({ network, victim }) => network.cut(touches(victim.id), { reset: true }),
  },
  "cut inbound": { start: ({ network, victim }) => network.cut((_, to) => to === victim.id) },
  "cut outbound": { start: ({ network, victim }) => network.cut((from) => from === victim.id) },
  "cut one link": {
    start: ({ network, victim, other }) =>
      network.cut((...ends) => ends.includes(victim.id) && ends.includes(other.id)),
  },
};

/** Two faults at once have different victims, so that with three replicas no quorum is left. */
const OVERLAP_CHANCE = 0.3;
/** From well under the replicas' timeout to past the silence at which they close a connection. */
const LENGTH_MS = { least: 200, most: 8000 };
const CALM_MS_MAX = 5000;

export function faultsOf(hosts) {
  const signers = hosts.some(({ signer }) => signer);
  return Object.keys(FAULTS).filter((name) => signers || !FAULTS[name].needsSigner);
}

/** An endless series that depends on the seed alone. Every fault comes up before any comes again. */
export function* episodes(random, hosts) {
  const { least, most } = LENGTH_MS;
  const draw = (name, spared) => {
    const fits = (host) => host !== spared && (host.signer || !FAULTS[name].needsSigner);
    const victim = random.pick(hosts.filter(fits));
    const other = random.pick(hosts.filter((host) => host !== victim));
    return { name, victim, other, lengthMs: least * (most / least) ** random.fraction() };
  };
  for (;;) {
    const deck = random.shuffled(faultsOf(hosts));
    while (deck.length > 0) {
      const first = draw(deck.pop());
      const alone = deck.length === 0 || [first.name, deck.at(-1)].some((n) => FAULTS[n].total);
      const overlap = !alone && random.chance(OVERLAP_CHANCE);
      yield {
        first,
        second: overlap ? draw(deck.pop(), first.victim) : undefined,
        /** The fault stays until the other hosts' clients have been served in spite of it. */
        endure: !overlap && !FAULTS[first.name].total && random.chance(0.6),
        /** With none, the next fault strikes during the recovery from this one. */
        calmMs: random.chance(0.7) ? random.between(0, CALM_MS_MAX) : undefined,
      };
    }
  }
}
