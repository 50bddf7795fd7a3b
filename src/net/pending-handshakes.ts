import { isIPv4, type Socket } from "node:net";

export interface HandshakeLimits {
  readonly total: number;
  readonly perAddress: number;
  readonly stayMs: number;
}

/** One IPv6 host commonly holds a whole /64, so that counts as one address. */
export function originOf(address: string): string {
  const v4 = address.replace(/^::ffff:/, "");
  if (isIPv4(v4)) return v4;
  const [head = [], tail = []] = address.split("::").map((half) => (half ? half.split(":") : []));
  const zeros = Array<string>(Math.max(0, 8 - head.length - tail.length)).fill("0");
  return [...head, ...zeros, ...tail].slice(0, 4).join(":");
}

/**
 * The connections that have not yet proved who they are. When it is full, the address that holds
 * the most loses its oldest. Turning newcomers away instead would let idle sockets shut the door.
 */
export class PendingHandshakes {
  size = 0;
  /** Each inner map is in order of arrival. */
  private readonly origins = new Map<string, Map<Socket, NodeJS.Timeout>>();
  private readonly originBySocket = new Map<Socket, string>();

  constructor(
    private readonly limits: HandshakeLimits,
    private readonly onEvict: (reason: "crowded" | "slow") => void,
  ) {}

  enter(socket: Socket): void {
    const origin = originOf(socket.remoteAddress ?? "");
    const sockets = this.origins.get(origin) ?? new Map<Socket, NodeJS.Timeout>();
    this.origins.set(origin, sockets);
    this.originBySocket.set(socket, origin);
    sockets.set(
      socket,
      setTimeout(() => this.evict(socket, "slow"), this.limits.stayMs),
    );
    socket.once("close", () => this.leave(socket));
    this.size++;

    if (sockets.size <= this.limits.perAddress && this.size <= this.limits.total) return;
    let most = sockets;
    for (const others of this.origins.values()) if (others.size > most.size) most = others;
    // On a tie the newcomer's address must not lose, or it could never get in.
    if (most.size === 1) [most = sockets] = this.origins.values();
    const [oldest = socket] = most.keys();
    this.evict(oldest, "crowded");
  }

  leave(socket: Socket): void {
    const origin = this.originBySocket.get(socket);
    if (origin === undefined) return;
    const sockets = this.origins.get(origin);
    clearTimeout(sockets?.get(socket));
    sockets?.delete(socket);
    if (sockets?.size === 0) this.origins.delete(origin);
    this.originBySocket.delete(socket);
    this.size--;
  }

  close(): void {
    for (const socket of this.originBySocket.keys()) {
      this.leave(socket);
      socket.destroy();
    }
  }

  private evict(socket: Socket, reason: "crowded" | "slow"): void {
    this.leave(socket);
    socket.destroy();
    this.onEvict(reason);
  }
}
