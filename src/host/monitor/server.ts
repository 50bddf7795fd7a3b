/** The read-only HTTP port: metrics, probes and the status page. */
import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import type { Address } from "../../formats/cluster/address.js";
import { type HandshakeLimits, PendingHandshakes } from "../../net/pending-handshakes.js";
import type { Examiner, Findings } from "./examiner.js";
import { createMetrics, METRICS_TYPE } from "./metrics.js";
import { PAGE_CSS, PAGE_HTML, PAGE_SCRIPT } from "./page.js";
import { statusOf } from "./status.js";
import type { Subject } from "./subject.js";

const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; " +
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store",
  connection: "close",
};
/** Nobody here is authenticated, so every connection counts as pending, for its one request. */
export const MONITOR_LIMITS: HandshakeLimits = { total: 128, perAddress: 64, stayMs: 15_000 };

type Answer = [status: number, body: string, type?: string];

/** The reason comes first, and then what is wrong anywhere in the cluster. */
function readiness({ notReady, problems }: Findings): Answer {
  if (notReady === undefined) return [200, "ready\n"];
  const lines = problems.map(({ message, remedy }) => `${message} ${remedy}\n`);
  return [503, `not ready: ${notReady}\n${lines.join("")}`];
}

export class MonitorServer {
  private readonly handshakes: PendingHandshakes;
  private readonly server = createServer();
  private running:
    { subject: Subject; examiner: Examiner; scrape: () => Promise<string> } | undefined;

  constructor(limits = MONITOR_LIMITS) {
    this.handshakes = new PendingHandshakes(limits, () => {});
    this.server.maxRequestsPerSocket = 1;
    this.server.on("connection", (socket) => this.handshakes.enter(socket));
    this.server.on("request", (request, response) => {
      void this.answer(request)
        .catch((error: Error): Answer => [500, `${error.message}\n`])
        .then(([status, body, type = "text/plain; charset=utf-8"]) => {
          response.writeHead(status, { ...HEADERS, "content-type": type }).end(body);
        });
    });
  }

  /** Until `show` is called both probes fail, so that a startup probe covers the whole replay. */
  async listen({ host, port }: Address): Promise<void> {
    await once(this.server.listen({ host, port }), "listening");
    // A failed accept costs one connection; the listener goes on.
    this.server.on("error", () => {});
  }

  show(subject: Subject, examiner: Examiner): void {
    this.running = { subject, examiner, scrape: createMetrics(subject, examiner) };
  }

  close(): void {
    this.server.close();
    this.handshakes.close();
  }

  private async answer({ method, url = "" }: IncomingMessage): Promise<Answer> {
    if (method !== "GET" && method !== "HEAD") return [405, "This port is read-only\n"];
    const [path] = url.split("?", 1);
    switch (path) {
      case "/":
        return [200, PAGE_HTML, "text/html; charset=utf-8"];
      case "/status.css":
        return [200, PAGE_CSS, "text/css; charset=utf-8"];
      case "/status.js":
        return [200, PAGE_SCRIPT, "text/javascript; charset=utf-8"];
      case "/favicon.ico":
        return [204, ""];
    }
    if (!this.running) return [503, "not ready: it is reading its data\n"];
    const { subject, examiner, scrape } = this.running;
    switch (path) {
      case "/healthz":
        return [200, "ok\n"];
      case "/metrics":
        return [200, await scrape(), METRICS_TYPE];
      case "/status.json":
        return [200, JSON.stringify(statusOf(subject, examiner.findings())), "application/json"];
      case "/readyz":
        return readiness(examiner.findings());
      default:
        return [404, "Not found. This port serves /, /metrics, /healthz and /readyz\n"];
    }
  }
}
