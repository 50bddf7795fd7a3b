#!/usr/bin/env node
import { exitCodeFor, ignoreClosedPipes } from "./exit.js";
import { createProgram } from "./program.js";

ignoreClosedPipes();
try {
  const wanted = process.argv[process.argv[2] === "help" ? 3 : 2];
  const program = await createProgram((name) => name === wanted);
  await program.parseAsync();
} catch (error) {
  process.exitCode = exitCodeFor(error);
}
