/** The module of an application under test. */
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { type Application, defineApp } from "../core/application.js";
import { importFreshCopy } from "../loading/fresh-copy.js";
import { importApp } from "../loading/import-app.js";
import { moveTo, type Place } from "./places.js";
import { warnOnce } from "./warnings.js";

let instances = 0;

export class AppModule {
  private readonly url: URL;
  private importsReload = true;

  constructor(module: string | URL) {
    const isUrl = module instanceof URL || module.startsWith("file:");
    this.url = isUrl ? new URL(module) : pathToFileURL(resolve(module));
  }

  /** Evaluates the module afresh. It shares its imports with the test, classes of errors included. */
  async load(): Promise<Application> {
    const url = new URL(this.url);
    url.searchParams.set("instance", String(++instances));
    return defineApp((await importApp(url)) as Application);
  }

  /** Evaluates it and its imports afresh, as a replica does that is restarted in another place. */
  async reload(place: Place): Promise<Application> {
    if (!this.importsReload) return this.load();
    try {
      return defineApp((await importFreshCopy(this.url, () => moveTo(place))) as Application);
    } catch (error) {
      // Some libraries refuse to be loaded twice in a process, which a replica never asks of them.
      const app = await this.load();
      this.importsReload = false;
      warnOnce(
        `testApp cannot load the imports of ${app.name} again, so it may miss state that they ` +
          `keep: ${String(error)}`,
      );
      return app;
    }
  }
}
