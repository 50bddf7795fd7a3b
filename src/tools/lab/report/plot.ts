/** A line plot as an SVG that needs no script, font or style sheet. */
import { isSinglePrimary, type LabProtocol } from "../case.js";
import type { Variant } from "../experiments.js";
import {
  type Axis,
  linearAxis,
  linearScale,
  logAxis,
  logScale,
  type Scale,
  spanOf,
} from "./axes.js";
import { count, nameOf } from "./figures.js";
import { escape } from "./markup.js";

export interface Series extends Variant {
  /** Without a y, the case was not run, and the line has a gap. `low` and `high` draw an error bar. */
  readonly points: readonly (readonly [
    x: number,
    y: number | undefined,
    low?: number,
    high?: number,
  ])[];
}

export interface Plot {
  readonly title: string;
  /** Without ticks, it fits the points. */
  readonly x: { label: string; ticks?: readonly number[]; log?: boolean };
  readonly y: { label: string; log?: boolean };
  readonly series: readonly Series[];
  /** Leaves out the markers, for lines with many points. */
  readonly plain?: boolean;
  readonly events?: readonly (readonly [x: number, label: string])[];
  readonly size?: readonly [width: number, height: number];
}

/** Outlines around the origin, each with an area of about 40 square pixels. */
const MARKERS = {
  circle: "M3.6,0A3.6,3.6,0,1,1,-3.6,0A3.6,3.6,0,1,1,3.6,0",
  square: "M-3.2,-3.2h6.3v6.3h-6.3Z",
  triangle: "M0,-5.5L4.8,2.8L-4.8,2.8Z",
  diamond: "M0,-5.9L3.4,0L0,5.9L-3.4,0Z",
  cross:
    "M-4.2,-1.4L-1.4,-1.4L-1.4,-4.2L1.4,-4.2L1.4,-1.4L4.2,-1.4" +
    "L4.2,1.4L1.4,1.4L1.4,4.2L-1.4,4.2L-1.4,1.4L-4.2,1.4Z",
  wye: "M1.7,1L1.7,4.4L-1.7,4.4L-1.7,1L-4.7,-0.7L-3,-3.7L0,-2L3,-3.7L4.7,-0.7Z",
  star: "M0,-6L1.3,-1.8L5.7,-1.8L2.2,0.7L3.5,4.8L0,2.3L-3.5,4.8L-2.2,0.7L-5.7,-1.8L-1.3,-1.8Z",
};

/** A DQBFT protocol shares its colour and marker with its original, whose line is dashed. */
const STYLES: Record<LabProtocol, [colour: string, marker: string]> = {
  destiny: ["#c8102e", MARKERS.circle],
  "linear-hybster": ["#c8102e", MARKERS.circle],
  dqsbft: ["#00875a", MARKERS.square],
  sbft: ["#00875a", MARKERS.square],
  dqpbft: ["#0b63c5", MARKERS.triangle],
  pbft: ["#0b63c5", MARKERS.triangle],
  dqhybster: ["#e08a00", MARKERS.diamond],
  hybster: ["#e08a00", MARKERS.diamond],
  rcc: ["#8e44ad", MARKERS.cross],
  "rcc-sbft": ["#4b2a8a", MARKERS.diamond],
  mirbft: ["#7a5230", MARKERS.wye],
  prime: ["#17a9c0", MARKERS.star],
  dispel: ["#d96bb0", MARKERS.square],
  hotstuff: ["#555555", MARKERS.cross],
};

const MARGIN = { top: 34, right: 184, bottom: 46, left: 66 };
const LEGEND_ROW = 20;

const round = (value: number): number => Math.round(10 * value) / 10;

function text(x: number, y: number, content: string, attributes = ""): string {
  return `<text x="${round(x)}" y="${round(y)}" ${attributes}>${escape(content)}</text>`;
}

function stroke({ protocol, unfilled }: Variant, path: string): string {
  const dashes = isSinglePrimary(protocol) || unfilled ? ' stroke-dasharray="5 3"' : "";
  return `<path d="${path}" fill="none" stroke="${STYLES[protocol][0]}" stroke-width="1.8"${dashes}/>`;
}

function marker({ protocol, unfilled }: Variant, x: number, y: number, hint: string): string {
  const [colour, path] = STYLES[protocol];
  const fill = isSinglePrimary(protocol) || unfilled ? "#fff" : colour;
  return (
    `<path transform="translate(${round(x)} ${round(y)})" d="${path}" fill="${fill}" ` +
    `stroke="${colour}"><title>${escape(hint)}</title></path>`
  );
}

function tickLabel(value: number): string {
  return value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 3 });
}

function pathThrough(points: Series["points"], x: Scale, y: Scale): string {
  const isDrawn = (index: number): boolean => points[index]?.[1] !== undefined;
  const steps = points.map(([at, value], i) => {
    if (value === undefined) return "";
    const point = `${round(x(at))},${round(y(value))}`;
    if (isDrawn(i - 1)) return `L${point}`;
    return isDrawn(i + 1) ? `M${point}` : `M${point}Z`;
  });
  return steps.join("");
}

function errorBar({ protocol }: Variant, x: number, from: number, to: number): string {
  const [at, low, high] = [x, from, to].map(round);
  const path = `M${round(x - 5)} ${low}h10M${at} ${low}V${high}M${round(x - 5)} ${high}h10`;
  return `<path class="spread" d="${path}" fill="none" stroke="${STYLES[protocol][0]}"/>`;
}

function xAxisOf({ x: { ticks, log }, series }: Plot, pixels: readonly [number, number]): Axis {
  if (ticks) return { ticks, place: (log ? logScale : linearScale)(spanOf(ticks), pixels) };
  const values = series.flatMap(({ points }) => points.flatMap(([x]) => x || []));
  return (log && values.length > 0 ? logAxis : linearAxis)(values, pixels);
}

export function renderPlot(plot: Plot): string {
  const [width, height] = plot.size ?? [564, 340];
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const { place: x, ticks: xTicks } = xAxisOf(plot, [left + 10, right - 10]);
  const values = plot.series.flatMap(({ points }) =>
    points.flatMap(([, y, , high]) => high || y || []),
  );
  const yAxis = plot.y.log && values.length > 0 ? logAxis : linearAxis;
  const { place: y, ticks } = yAxis(values, [bottom, top]);
  const middle = 'text-anchor="middle"';

  const parts = [
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(12, 20, plot.title, 'font-size="14" font-weight="600"'),
    text((left + right) / 2, height - 10, plot.x.label, middle),
    text(-(top + bottom) / 2, 18, plot.y.label, `${middle} transform="rotate(-90)"`),
    ...ticks.flatMap((tick) => [
      `<path d="M${left} ${round(y(tick))}H${right}" stroke="#e4e4e4"/>`,
      text(left - 6, y(tick) + 4, tickLabel(tick), 'text-anchor="end"'),
    ]),
    `<path d="M${left} ${top}V${bottom}H${right}" fill="none" stroke="#888"/>`,
    ...xTicks.flatMap((tick) => [
      `<path d="M${round(x(tick))} ${bottom}v4" stroke="#888"/>`,
      text(x(tick), bottom + 17, plot.x.ticks ? String(tick) : tickLabel(tick), middle),
    ]),
    ...(plot.events ?? []).flatMap(([at, label]) => [
      `<path d="M${round(x(at))} ${top}V${bottom}" stroke="#555" stroke-dasharray="2 3"/>`,
      text(x(at) - 4, bottom - 6, label, 'text-anchor="end" font-size="11"'),
    ]),
  ];

  // The first series is drawn last, so that nothing hides it.
  for (const [index, series] of [...plot.series.entries()].reverse()) {
    const { points } = series;
    const [name, legendY] = [nameOf(series), top + 8 + index * LEGEND_ROW];
    parts.push(stroke(series, pathThrough(points, x, y)));
    parts.push(stroke(series, `M${right + 12} ${legendY}h26`), text(right + 44, legendY + 4, name));
    if (plot.plain) continue;
    parts.push(marker(series, right + 25, legendY, name));
    for (const [at, value, low = 0, high = 0] of points) {
      if (value === undefined) continue;
      if (high > low) parts.push(errorBar(series, x(at), y(low), y(high)));
      parts.push(marker(series, x(at), y(value), `${name} at ${count(at)}: ${count(value)}`));
    }
  }
  return (
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" ` +
    `height="${height}" role="img" aria-label="${escape(plot.title)}" font-size="12" fill="#222" ` +
    `font-family="system-ui, Helvetica, Arial, sans-serif">\n${parts.join("\n")}\n</svg>\n`
  );
}
