/** Network addresses as people write them. Runs in a browser. */
import * as z from "zod/mini";

export interface Address {
  /** A name, or an IP address without brackets. */
  readonly host: string;
  readonly port: number;
}

export const PORT_MAX = 65535;

export function parseAddress(text: string): Address | undefined {
  const match = /^(?:\[([\da-f:.]{2,45}(?:%[\w.-]{1,32})?)\]|([\w.-]{1,253})):(\d{1,5})$/i.exec(
    text.trim(),
  );
  const port = Number(match?.[3]);
  const host = match?.[1] ?? match?.[2];
  return host !== undefined && port >= 1 && port <= PORT_MAX ? { host, port } : undefined;
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

const ADDRESS = 'HOST:PORT, such as "db.example.org:7400" or "[::1]:7400"';

export const addressField: z.ZodMiniType<Address> = z.pipe(
  z.string(ADDRESS).check(z.refine((text) => parseAddress(text) !== undefined, ADDRESS)),
  z.transform((text) => parseAddress(text) as Address),
);
