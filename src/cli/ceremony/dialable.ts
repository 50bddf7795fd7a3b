/** Whether others can dial an address. Cluster files are not held to this, so old ones still load. */
import { BlockList, isIP } from "node:net";
import { type Address, formatAddress } from "../../formats/cluster/address.js";

/** Wildcards, multicast and broadcast. An IPv4 rule also covers its form within IPv6. */
const NO_ONE_HOST = new BlockList();
NO_ONE_HOST.addSubnet("0.0.0.0", 8);
NO_ONE_HOST.addSubnet("224.0.0.0", 4);
NO_ONE_HOST.addAddress("255.255.255.255");
NO_ONE_HOST.addAddress("::", "ipv6");
NO_ONE_HOST.addSubnet("ff00::", 8, "ipv6");

/** Why nobody could reach a replica at this address, if that is so. */
export function whyUndialable({ host, port }: Address): string | undefined {
  // The resolver takes "0" and "0x0" for 0.0.0.0, and so does this parser.
  const url = `http://${formatAddress({ host: host.replace(/%.*/, ""), port })}`;
  if (!URL.canParse(url)) return "is neither a host's name nor an IP address";
  const ip = new URL(url).hostname.replace(/^\[|\]$/g, "");
  const family = isIP(ip);
  if (family === 0 || !NO_ONE_HOST.check(ip, family === 4 ? "ipv4" : "ipv6")) return undefined;
  return "stands for no one host, so the others cannot dial it";
}
