// Stands in for systemd on one host: runs a unit's command with its user, umask and writable paths.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { shellWord } from "../../dist/cli/output.js";

/** Where the guide has members work. A test's host has a directory of its own in its place. */
const HOME = "/srv/destiny";

/** The settings of all sections, by name. */
export function readUnit(path) {
  const lines = readFileSync(path, "utf8").matchAll(/^(\w+)=(.*)$/gm);
  return Object.fromEntries([...lines].map(([, name, value]) => [name, value]));
}

export class Services {
  #host;
  #hasUsers;
  #units = new Map();
  /** The process of each unit that was started. */
  running = new Map();

  constructor(host, hasUsers) {
    this.#host = host;
    this.#hasUsers = hasUsers;
  }

  /** Takes the words of a `systemctl` line. */
  async control([, verb, ...words]) {
    if (verb === "start") return this.start(words[0]);
    if (verb === "stop") return this.#stop(words[0]);
    assert.deepEqual([verb, words[0]], ["enable", "--now"]);
    const name = basename(words[1], ".service");
    this.#units.set(name, readUnit(words[1]));
    return this.start(name);
  }

  /** The words that run a command as this unit's user. */
  asUserOf(name) {
    const { User, Group } = this.#units.get(name);
    return this.#hasUsers ? `setpriv --reuid ${User} --regid ${Group} --clear-groups` : "";
  }

  async start(name) {
    const unit = this.#units.get(name);
    const path = (setting) => shellWord(unit[setting].replace(HOME, this.#host.dir));
    const [home, writable] = [shellWord(this.#host.dir), path("ReadWritePaths")];
    const mounts = [
      `mount --bind ${home} ${home}`,
      `mount --bind ${writable} ${writable}`,
      `mount -o remount,bind,ro ${home}`,
    ];
    const script = [
      ...(this.#hasUsers ? mounts : []),
      `cd ${path("WorkingDirectory")}`,
      `umask ${unit.UMask}`,
      ...(unit.Environment ? [`export ${unit.Environment}`] : []),
      `exec ${this.asUserOf(name)} ${unit.ExecStart}`,
    ];
    const unshare = `unshare --mount ${unit.PrivateNetwork ? "--net" : ""}`;
    const command = `${this.#hasUsers ? unshare : ""} sh -ec ${shellWord(script.join("\n"))}`;
    this.running.set(name, await this.#host.start(command));
  }

  async #stop(name) {
    const child = this.running.get(name);
    child.kill("SIGTERM");
    assert.equal(await child.ended, 0, child.output);
  }
}
