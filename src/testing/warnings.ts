/** There are a few texts for each application under test. */
const given = new Set<string>();

/** For what `testApp` cannot check, or must not fail a test for. */
export function warnOnce(text: string): void {
  if (given.has(text)) return;
  given.add(text);
  process.emitWarning(text, { type: "DestinyWarning", code: "DESTINY_TEST_APP" });
}
