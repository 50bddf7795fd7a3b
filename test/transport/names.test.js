import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { describe, test } from "node:test";
import { findAddresses } from "../../dist/net/names.js";
import { execute, scratch } from "../support/cli.js";
import { LOOPBACK, until } from "../support/net.js";
import { identity, network } from "./network.js";

const answering =
  (...addresses) =>
  (_, __, done) =>
    setImmediate(
      done,
      null,
      addresses.map((address) => ({ address, family: 4 })),
    );
const find = (host, lookup) => new Promise((resolve) => findAddresses(host, resolve, lookup));

/** Replaces the system's resolver: a name that begins with "h" never answers, and others are loopback. */
const RESOLVER = `
  #include <netdb.h>
  #include <netinet/in.h>
  #include <stdlib.h>
  #include <unistd.h>
  int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **out) {
    while (name[0] == 'h') pause();
    struct addrinfo *info = calloc(1, sizeof *info + sizeof(struct sockaddr_in));
    struct sockaddr_in *address = (void *)(info + 1);
    address->sin_family = info->ai_family = AF_INET;
    address->sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    info->ai_socktype = SOCK_STREAM;
    info->ai_addr = (void *)address;
    info->ai_addrlen = sizeof *address;
    *out = info;
    return 0;
  }`;

describe("names", { concurrency: true }, () => {
  for (const threads of ["4", "1"]) {
    test(`forty names that hang hold up no other name, and no file, with a pool of ${threads}`, async (t) => {
      const dir = scratch();
      writeFileSync(join(dir, "resolver.c"), RESOLVER);
      const built = spawnSync("cc", ["-shared", "-fPIC", "-o", "resolver.so", "resolver.c"], {
        cwd: dir,
      });
      if (process.platform !== "linux" || built.error) return t.skip("this needs Linux and cc");
      const program = `
        import { writeSync } from "node:fs";
        import { stat } from "node:fs/promises";
        import { findAddresses } from ${JSON.stringify(new URL("../../dist/net/names.js", import.meta.url))};
        const end = (words) => (writeSync(1, words), process.kill(process.pid, "SIGKILL"));
        setTimeout(end, 20_000, "held up");
        for (let i = 0; i < 40; i++) findAddresses("hung" + i + ".invalid", () => end("answered"));
        findAddresses("live.invalid", (found) => stat(".").then(() => end(String(found))));`;
      const env = { LD_PRELOAD: join(dir, "resolver.so"), UV_THREADPOOL_SIZE: threads };
      const command = [process.execPath, "--input-type=module", "--eval", program];
      assert.equal((await execute(command, { env })).stdout, LOOPBACK);
    });
  }

  test("a name that hangs is looked up once, however often it is dialled", async (t) => {
    const net = await network(t, 1);
    await net.start(0);
    const lookup = t.mock.fn();
    const replica = { ...net.replicas[0], host: "replica.invalid" };
    const dials = Array.from({ length: 5 }, () => net.dial(0, { replica, lookup }));
    assert.equal(lookup.mock.callCount(), 1);
    answering(LOOPBACK)(...lookup.mock.calls[0].arguments);
    for (const { welcome } of await Promise.all(dials)) assert.ok(welcome);
  });

  test("the last answer stands in while the resolver is out, but not for a name that is gone", async () => {
    const failing = (code) => (_, __, done) => done(Object.assign(new Error(code), { code }));
    let resolver = answering(LOOPBACK);
    const lookup = (...question) => resolver(...question);
    const ask = (next) => ((resolver = next), find("a.invalid", lookup));
    assert.deepEqual(await ask(resolver), [LOOPBACK]);
    assert.deepEqual(await ask(failing("EAI_AGAIN")), [LOOPBACK]);
    assert.equal((await ask(failing("ENOTFOUND"))).code, "ENOTFOUND");
    assert.deepEqual(await ask(answering("127.0.0.2")), ["127.0.0.2"]);
    assert.deepEqual(await ask(() => {}), ["127.0.0.2"]);
  });

  test("a replica is reached past addresses that refuse, say nothing or are another's", async (t) => {
    const net = await network(t, 1);
    const [{ port }] = net.replicas;
    const sockets = new Set();
    const mute = ["127.0.0.3", "127.0.0.4", "127.0.0.5"];
    for (const host of mute) {
      const server = createServer((socket) => sockets.add(socket.on("error", () => {}).resume()));
      await once(server.listen(port, host), "listening");
      t.after(() => server.close());
    }
    await net.start(0, { listenOn: "127.0.0.6", seed: identity().seed });
    const node = await net.start(0);
    const replica = { ...net.replicas[0], host: "replica.invalid" };
    const lookup = answering("127.0.0.2", "127.0.0.6", ...mute, LOOPBACK);
    assert.ok((await net.dial(0, { replica, lookup })).welcome);
    assert.equal(node.transport.clients.connections, 1);
    await until("the other attempts are closed", () => [...sockets].every(({ closed }) => closed));

    const { error } = await net.dial(0, { replica, lookup: answering("127.0.0.6", "127.0.0.2") });
    assert.equal(error.code, "wrong-key");
  });
});
