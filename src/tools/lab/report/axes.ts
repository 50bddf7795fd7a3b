/** Where a value lies along a plot's axis, and which values are marked. */

export type Scale = (value: number) => number;
export type Span = readonly [from: number, to: number];

export interface Axis {
  readonly place: Scale;
  readonly ticks: readonly number[];
}

const STEPS_WANTED = 5;

/** A span of one value is drawn in the middle. */
export function linearScale([low, high]: Span, [from, to]: Span): Scale {
  return (value) => {
    const share = low === high ? 0.5 : (value - low) / (high - low);
    return from * (1 - share) + to * share;
  };
}

export function logScale([low, high]: Span, pixels: Span): Scale {
  const place = linearScale([Math.log(low), Math.log(high)], pixels);
  return (value) => place(Math.log(value));
}

export function spanOf(values: readonly number[]): Span {
  return [Math.min(...values), Math.max(...values)];
}

/** The multiples of a round step, from 0 to the first that reaches `high`, which is at least 1. */
function roundTicks(high: number): number[] {
  // In tenths, so that every step is a whole number and its multiples are exact.
  const even = (10 * high) / STEPS_WANTED;
  const power = 10 ** Math.floor(Math.log10(even));
  const miss = (multiple: number): number => Math.abs(Math.log((multiple * power) / even));
  const step = power * [1, 2, 5, 10].reduce((best, m) => (miss(m) < miss(best) ? m : best));
  return Array.from({ length: Math.ceil((10 * high) / step) + 1 }, (_, i) => (i * step) / 10);
}

/** From 0 to a round number above the values. */
export function linearAxis(values: readonly number[], pixels: Span): Axis {
  // Rounding the top up can call for a longer step, and that for a higher top.
  const ticks = roundTicks(Math.max(...roundTicks(Math.max(1, ...values))));
  return { place: linearScale(spanOf(ticks), pixels), ticks };
}

/** Marks 1, 2 and 5 times the powers of ten, from just below the values to just above them. */
export function logAxis(values: readonly number[], pixels: Span): Axis {
  const [low, high] = spanOf(values);
  const steps = Array.from({ length: 14 }, (_, i) =>
    [1, 2, 5].map((m) => m * 10 ** (i - 3)),
  ).flat();
  const ticks = steps.filter(
    (_, i) => (steps[i + 1] ?? Infinity) > low && (steps[i - 1] ?? 0) <= high,
  );
  const [least, most] = spanOf(ticks);
  const place = logScale([least, most], pixels);
  // A zero has no logarithm, and is drawn on the lowest tick.
  return { place: (value) => place(Math.min(Math.max(value, least), most)), ticks };
}
