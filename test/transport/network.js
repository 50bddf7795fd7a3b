// Transports with no core behind them, which record what they are told.
import { createPrivateKey, createPublicKey, randomBytes } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { connect } from "node:tls";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { LinkThread } from "../../dist/host/network/link-thread.js";
import { greetingFrame, helloOf } from "../../dist/net/handshake.js";
import { createCredentials, dialReplica } from "../../dist/net/client-link.js";
import { tlsOptions } from "../../dist/net/tls.js";
import { Transport } from "../../dist/net/transport.js";
import { freePorts, LOOPBACK, until } from "../support/net.js";

export function identity() {
  const seed = randomBytes(32);
  const { x } = createPublicKey(createPrivateKey(tlsOptions(seed).key)).export({ format: "jwk" });
  return { seed, key: Buffer.from(x, "base64url") };
}

export const ask = (height) => ({ body: { $case: "execAsk", value: { height } } });
export const bulk = (bytes) => ({
  body: {
    $case: "forwardedRequest",
    value: { body: Buffer.alloc(bytes, 7), signature: Buffer.alloc(64) },
  },
});

const given = new Set();

/** A test may listen late, so a port that is free may yet be that of another test in this process. */
async function ownPorts(count) {
  const base = await freePorts(count);
  const ports = Array.from({ length: count }, (_, i) => base + i);
  if (ports.some((port) => given.has(port))) return ownPorts(count);
  for (const port of ports) given.add(port);
  return base;
}

const threaded = new WeakSet();

/** A test whose transports run their links on a network thread. */
export function threadTest(name, body) {
  test(name, (t) => body(threaded.add(t) && t));
}

export function bothWays(name, body) {
  test(name, body);
  threadTest(`${name}, with a network thread`, body);
}

export async function network(t, count, host = LOOPBACK) {
  const base = await ownPorts(count);
  const identities = Array.from({ length: count }, identity);
  const replicas = identities.map(({ key }, id) => ({ id, host, port: base + id, key }));
  const terms = {
    fingerprint: randomBytes(32),
    protocol: "destiny",
    app: { name: "kv", version: 1 },
  };
  const [user, ...otherUsers] = Array.from({ length: 4 }, identity);

  async function start(id, { listenOn = host, ...overrides } = {}) {
    const node = { up: new Set(), downs: 0, messages: [], troubles: [], refusals: [] };
    Object.assign(node, { requests: [], departures: [], failures: [] });
    const onThread = (options) => new LinkThread(options, (error) => node.failures.push(error));
    node.transport = new Transport({
      id,
      seed: identities[id].seed,
      replicas,
      terms,
      routeOf: ({ body }) => (body.$case === "forwardedRequest" ? "bulk" : "control"),
      openLinks: threaded.has(t) ? onThread : undefined,
      events: {
        height: () => 42,
        knowsClient: (key) =>
          [user, ...otherUsers].some((one) => one.key.equals(key)) && !node.revoked,
        onRefusal: (error) => node.refusals.push(error),
        onPeerUp: (peer) => node.up.add(peer),
        onPeerDown: (peer) => node.up.delete(peer) && node.downs++,
        onPeerMessage: (from, { body }) => {
          node.messages.push({ from, ...body });
          node.onMessage?.(from);
        },
        onPeerTrouble: (_, error) => node.troubles.push(error),
        onClientMessage: (connection, key, message) => {
          node.requests.push(connection);
          node.onMessage?.(key, message);
        },
        onClientClosed: (_, error) => node.departures.push(error),
      },
      ...overrides,
    });
    node.linked = (peer) =>
      until(
        "both traffic classes are up",
        () => node.up.has(peer) && node.transport.peers.get(peer).connections === 2,
      );
    t.after(() => node.transport.close());
    await node.transport.start({ ...replicas[id], host: listenOn });
    return node;
  }

  /** Resolves with `welcome` or `error` set. */
  function dial(id, overrides = {}) {
    return new Promise((resolve) => {
      const client = { messages: [] };
      client.link = dialReplica({
        replica: replicas[id],
        terms: { ...terms, app: undefined },
        credentials: createCredentials(user.seed),
        onOpen: (welcome) => resolve(Object.assign(client, { welcome })),
        onMessage: ({ body }) => client.messages.push(body),
        onClose: (error) => resolve(Object.assign(client, { error })),
        ...overrides,
      });
      t.after(() => client.link.close());
    });
  }

  /** TLS alone, with no greeting sent. */
  async function raw(id, options) {
    const socket = connect({
      host,
      port: replicas[id].port,
      rejectUnauthorized: false,
      ...options,
    });
    t.after(() => socket.destroy());
    socket.on("error", () => {});
    await once(socket, "secureConnect");
    return socket;
  }

  /** A client's socket, past the handshake. It reads nothing more unless it is resumed. */
  async function admitted(id, { seed } = user) {
    const socket = await raw(id, tlsOptions(seed));
    socket.write(greetingFrame(helloOf(terms), Verdict.VERDICT_ACCEPTED));
    await once(socket, "readable");
    return socket;
  }

  return { replicas, identities, terms, user, otherUsers, start, dial, raw, admitted };
}
