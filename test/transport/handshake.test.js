import assert from "node:assert/strict";
import { randomBytes, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { connect, createServer } from "node:tls";
import { Verdict } from "../../dist/formats/generated/handshake.js";
import { createCredentials } from "../../dist/net/client-link.js";
import { greetingFrame, helloOf, readGreeting } from "../../dist/net/handshake.js";
import { provenKey, tlsOptions } from "../../dist/net/tls.js";
import { closed, LOOPBACK, until } from "../support/net.js";
import { bothWays, identity, network } from "./network.js";

const refusal = (errors, code) =>
  until(`a ${code} refusal`, () => errors.find((e) => e.code === code));

async function serve(t, options, onSocket) {
  const server = createServer(options, (socket) => onSocket(socket.on("error", () => {})));
  await once(server.listen(0, LOOPBACK), "listening");
  t.after(() => server.close());
  return server.address().port;
}

bothWays("a known client learns the replica's height and application", async (t) => {
  const net = await network(t, 1);
  await net.start(0);
  assert.deepEqual((await net.dial(0)).welcome, { height: 42, app: { name: "kv", version: 1 } });
});

bothWays("an unknown client key is named at both ends", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0);
  const stranger = identity();
  const { error } = await net.dial(0, { credentials: createCredentials(stranger.seed) });
  assert.match(error.message, /^replica 0 at 127.0.0.1:\d+: this client key is unknown/);
  assert.ok(error.refused);
  const { message } = await refusal(node.refusals, "unauthorized");
  assert.ok(message.includes(stranger.key.toString("hex", 0, 8)));
});

test("another cluster's file is named at both ends", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0);
  const { error } = await net.dial(0, {
    replica: { ...net.replicas[0], key: identity().key },
    terms: { protocol: "destiny", fingerprint: Buffer.alloc(32, 0xab) },
  });
  assert.match(error.message, /the file is another cluster's/);
  assert.match((await refusal(node.refusals, "cluster")).message, /has fingerprint abababab/);
});

for (const [code, change, here, there] of [
  ["protocol", { protocol: "pbft" }, /is pbft and ours is destiny/, /is destiny and ours is pbft/],
  ["cluster", { fingerprint: Buffer.alloc(32, 0xcd) }, /has fingerprint cdcd/, /ours has cdcd/],
  [
    "application",
    { app: { name: "kv", version: 2 } },
    /is kv version 2 and/,
    /ours is kv version 2/,
  ],
  ["application", { app: { name: "\x1b[2J", version: 1 } }, /is \(invalid\) version/, /is kv/],
]) {
  test(`peers name a difference at both ends: ${here.source}`, async (t) => {
    const net = await network(t, 2);
    const a = await net.start(0);
    const b = await net.start(1, { terms: { ...net.terms, ...change } });
    assert.match((await refusal(a.refusals, code)).message, here);
    assert.match((await refusal(b.troubles, code)).message, there);
    assert.equal(a.up.size + b.up.size, 0);
  });
}

test("a newer wire format is refused by name, and told ours", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0);
  const socket = await net.raw(0, tlsOptions(net.user.seed));
  socket.write(greetingFrame({ ...helloOf(net.terms), format: 2 }, Verdict.VERDICT_ACCEPTED));
  const { hello, verdict } = readGreeting((await once(socket, "data"))[0].subarray(4));
  assert.deepEqual([hello.format, verdict], [1, Verdict.VERDICT_MISMATCH]);
  assert.match((await refusal(node.refusals, "format")).message, /wire format 2 and .* speaks 1/);
});

bothWays("no key but a peer's own joins as that peer", async (t) => {
  const net = await network(t, 3);
  const node = await net.start(0);
  const [own, , other] = net.identities;
  for (const [{ seed }, as] of [
    [identity(), 1],
    [net.user, 1],
    [other, 1],
    [own, 0],
    [identity(), 77],
  ]) {
    const socket = await net.raw(0, tlsOptions(seed));
    socket.write(greetingFrame(helloOf(net.terms, as), Verdict.VERDICT_ACCEPTED));
    const { verdict } = readGreeting((await once(socket, "data"))[0].subarray(4));
    assert.equal(verdict, Verdict.VERDICT_WRONG_KEY);
    await closed(socket);
  }
  assert.equal(node.up.size, 0);
});

test("TLS 1.2 and a missing certificate are refused", async (t) => {
  const net = await network(t, 1);
  const node = await net.start(0);
  await assert.rejects(net.raw(0, { maxVersion: "TLSv1.2" }), /protocol version/);
  await closed((await net.raw(0, {})).resume());
  assert.match((await refusal(node.refusals, "wrong-key")).message, /no Ed25519 key/);
});

test("Node does not check an untrusted server's identity, so the dialer does", async (t) => {
  const net = await network(t, 1);
  const welcome = greetingFrame(helloOf(net.terms, 0), Verdict.VERDICT_ACCEPTED);
  const port = await serve(t, tlsOptions(identity().seed), (socket) =>
    socket.resume().end(welcome),
  );
  const checkServerIdentity = t.mock.fn(() => new Error("refused"));
  await net.raw(0, { port, checkServerIdentity });
  assert.equal(checkServerIdentity.mock.callCount(), 0);

  const client = await net.dial(0, { replica: { ...net.replicas[0], port } });
  assert.deepEqual([client.error.code, client.welcome], ["wrong-key", undefined]);
});

test("only the first certificate of a chain counts, and reading it leaves the chain whole", async (t) => {
  const net = await network(t, 1);
  const stranger = identity();
  function borrowing({ seed }) {
    const own = tlsOptions(stranger.seed);
    return { ...own, cert: own.cert + tlsOptions(seed).cert.repeat(3) };
  }
  const welcome = greetingFrame(helloOf(net.terms, 0), Verdict.VERDICT_ACCEPTED);
  const port = await serve(t, borrowing(net.identities[0]), (s) => s.resume().write(welcome));
  const client = await net.dial(0, { replica: { ...net.replicas[0], port } });
  assert.equal(client.error.code, "wrong-key");
  const socket = await net.raw(0, { port });
  assert.deepEqual([provenKey(socket), provenKey(socket)], [stranger.key, stranger.key]);

  await net.start(0);
  const caller = await net.raw(0, borrowing(net.user));
  caller.write(greetingFrame(helloOf(net.terms), Verdict.VERDICT_ACCEPTED));
  const { verdict } = readGreeting((await once(caller, "data"))[0].subarray(4));
  assert.equal(verdict, Verdict.VERDICT_UNAUTHORIZED);
});

test("a replica resumes no session, and a resumed one would prove no key", async (t) => {
  async function reconnect(port, options) {
    const settings = { host: LOOPBACK, port, rejectUnauthorized: false, ...options };
    const first = connect(settings).resume();
    const [session] = await once(first, "session");
    const second = connect({ ...settings, session });
    await once(second, "secureConnect");
    const outcome = { reused: second.isSessionReused(), key: provenKey(second) };
    first.destroy();
    second.destroy();
    return outcome;
  }
  const net = await network(t, 1);
  await net.start(0);
  const options = { ...tlsOptions(net.user.seed), secureOptions: 0 };
  const { port, key } = net.replicas[0];
  assert.deepEqual(await reconnect(port, options), { reused: false, key });
  const lax = await serve(t, options, (socket) => socket.resume());
  assert.deepEqual(await reconnect(lax, options), { reused: true, key: undefined });
});

test("certificates past their end date work at both ends", async (t) => {
  const net = await network(t, 1);
  await net.start(0);
  const past = ["19700101000000Z", "19710101000000Z"];
  const expired = tlsOptions(net.user.seed, past);
  assert.match(new X509Certificate(expired.cert).validTo, /1971/);
  const socket = await net.raw(0, expired);
  socket.write(greetingFrame(helloOf(net.terms), Verdict.VERDICT_ACCEPTED));
  assert.equal(readGreeting((await once(socket, "data"))[0].subarray(4)).height, 42);

  const welcome = greetingFrame(helloOf(net.terms, 0), Verdict.VERDICT_ACCEPTED, 7);
  const old = tlsOptions(net.identities[0].seed, past);
  const port = await serve(t, old, (accepted) => accepted.resume().write(welcome));
  assert.equal((await net.dial(0, { replica: { ...net.replicas[0], port } })).welcome.height, 7);
});

test("the certificate is well-formed and signed by its own key", () => {
  const certificate = new X509Certificate(tlsOptions(randomBytes(32)).cert);
  assert.equal(certificate.subject, "CN=destiny");
  assert.ok(certificate.verify(certificate.publicKey));
});
