/** The signer's thread. It ends by itself once its files are closed. */
import { parentPort, workerData } from "node:worker_threads";
import { defined } from "../../formats/assert.js";
import { detach } from "../../formats/bytes.js";
import type { SignerAnswer } from "../../formats/generated/signer.js";
import { dispatch } from "./calls.js";
import { type Component, openComponent } from "./component.js";
import type { OpenSigner } from "./handle.js";
import type { FromSigner, ToSigner } from "./thread.js";

const port = defined(parentPort ?? undefined, "the port to the replica");
const component = workerData as Component;
const abilities = {
  instances: component.instances,
  makesShares: component.secrets.share !== undefined,
};
let answers: SignerAnswer[] = [];

function post(message: FromSigner): void {
  port.postMessage(message);
}

function onFailure(error: NodeJS.ErrnoException): void {
  post({ kind: "failed", error, fields: { code: error.code, path: error.path } });
}

function respond(answer: SignerAnswer): void {
  // Copied, because a view would take along the pool that it lies in.
  if (answers.push(detach(answer)) > 1) return;
  process.nextTick(() => {
    post({ kind: "answers", answers });
    answers = [];
  });
}

function serve(local: OpenSigner): void {
  port.on("message", (message: ToSigner) => {
    if (message === "close") {
      return void local
        .close()
        .catch(onFailure)
        .finally(() => port.close());
    }
    for (const call of message) {
      if (!dispatch(abilities, local.signer, call, respond))
        throw new RangeError("The signer was given a call that it cannot take");
    }
  });
  post({ kind: "opened", locked: local.state() === "locked" });
}

await openComponent(component, {
  onFailure,
  onWarning: (message, cause) => post({ kind: "warning", message, cause }),
}).then(serve, onFailure);
