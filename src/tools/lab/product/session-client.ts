import { DestinyError } from "../../../client/errors.js";
import type { Scout } from "../../../client/scout.js";
import { Session } from "../../../client/session.js";
import { defined } from "../../../formats/assert.js";
import type { ServerMessage } from "../../../formats/generated/client.js";
import { NONCE_BYTES } from "../../../formats/limits.js";
import type { Protocol } from "../../../formats/protocols.js";
import { Violation } from "../../sim/checkers/violation.js";
import type { Random } from "../../sim/random.js";
import { Client, type ClientSetting } from "../model/client.js";
import { DOMAIN, type World } from "../model/world.js";

/** The shipped client, with its own timeouts and its own choice of replicas. */
export class SessionClient extends Client {
  private readonly session: Session;

  constructor(
    world: World,
    setting: ClientSetting,
    protocol: Protocol,
    scout: Scout,
    random: Random,
  ) {
    super(world, setting);
    const { clientKey, hash, keys, network } = world;
    const replicas = network.machines.length;
    this.session = new Session(
      { domain: DOMAIN, protocol, replicas, key: clientKey.publicKey, home: setting.home },
      {
        clock: network.clock,
        scout,
        hash,
        sign: clientKey.sign,
        nonce: () => random.bytes(NONCE_BYTES),
        listedSigners: 0,
        verifyProof: (message, signature) => keys.verifyGroup("execution", message, signature),
        verifyReplica: keys.cryptoOf(0).verifyReplica,
        send: (replica, message) => this.send(replica, message),
        hangUp: (replica) => this.hangUp(replica),
      },
    );
  }

  protected submit(): void {
    const command = defined(this.world.workload.commands()[0], "a stand-in command");
    this.session.submit(command, Infinity, (ending) => {
      if (!(ending instanceof DestinyError)) return this.answered();
      throw new Violation("progress", `client ${this.setting.id} gave up: ${ending.message}`);
    });
  }

  protected onMessage(from: number, message: ServerMessage): void {
    this.session.onMessage(from, message);
  }

  protected onClosed(replica: number): void {
    this.session.onClosed(replica);
  }
}
