// A module loader hook that gives other source for one module, and leaves its file alone.
let mutant;

export function initialize(data) {
  mutant = data;
}

export function load(url, context, nextLoad) {
  if (url !== mutant.url) return nextLoad(url, context);
  return { format: "module", source: mutant.source, shortCircuit: true };
}
