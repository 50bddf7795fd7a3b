/** A line plot as an SVG that needs no script, font or style sheet. */
import { scaleLinear, scaleLog } from "d3-scale";
import * as shape from "d3-shape";
import { isSinglePrimary, type LabProtocol } from "../case.js";
import { count, NAMES } from "./figures.js";
import { escape } from "./markup.js";

export interface Series {
  readonly protocol: LabProtocol;
  /** Without a y, the case was not run, and the line has a gap. */
  readonly points: readonly (readonly [x: number, y: number | undefined])[];
}

export interface Plot {
  readonly title: string;
  readonly x: { label: string; ticks: readonly number[]; log?: boolean };
  readonly y: { label: string; log?: boolean };
  readonly series: readonly Series[];
  /** Leaves out the markers, for lines with many points. */
  readonly plain?: boolean;
  readonly events?: readonly (readonly [x: number, label: string])[];
  readonly size?: readonly [width: number, height: number];
}

/** A DQBFT protocol shares its colour and marker with its original, whose line is dashed. */
const STYLES: Record<LabProtocol, [colour: string, marker: shape.SymbolType]> = {
  destiny: ["#c8102e", shape.symbolCircle],
  "linear-hybster": ["#c8102e", shape.symbolCircle],
  dqsbft: ["#00875a", shape.symbolSquare],
  sbft: ["#00875a", shape.symbolSquare],
  dqpbft: ["#0b63c5", shape.symbolTriangle],
  pbft: ["#0b63c5", shape.symbolTriangle],
  dqhybster: ["#e08a00", shape.symbolDiamond],
  hybster: ["#e08a00", shape.symbolDiamond],
  rcc: ["#8e44ad", shape.symbolCross],
  mirbft: ["#7a5230", shape.symbolWye],
  prime: ["#17a9c0", shape.symbolStar],
  dispel: ["#d96bb0", shape.symbolSquare],
  hotstuff: ["#555555", shape.symbolCross],
};

const MARGIN = { top: 34, right: 138, bottom: 46, left: 66 };
const LEGEND_ROW = 20;

const round = (value: number): number => Math.round(10 * value) / 10;

function text(x: number, y: number, content: string, attributes = ""): string {
  return `<text x="${round(x)}" y="${round(y)}" ${attributes}>${escape(content)}</text>`;
}

function stroke(protocol: LabProtocol, path: string): string {
  const dashes = isSinglePrimary(protocol) ? ' stroke-dasharray="5 3"' : "";
  return `<path d="${path}" fill="none" stroke="${STYLES[protocol][0]}" stroke-width="1.8"${dashes}/>`;
}

function marker(protocol: LabProtocol, x: number, y: number, hint: string): string {
  const [colour, type] = STYLES[protocol];
  const path = shape.symbol(type, 40).digits(1)() ?? "";
  const fill = isSinglePrimary(protocol) ? "#fff" : colour;
  return (
    `<path transform="translate(${round(x)} ${round(y)})" d="${path}" fill="${fill}" ` +
    `stroke="${colour}"><title>${escape(hint)}</title></path>`
  );
}

function tickLabel(value: number): string {
  return value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 3 });
}

/** 1, 2 and 5 times the powers of ten, from just below the values to just above them. */
function logTicks(values: readonly number[]): number[] {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const steps = Array.from({ length: 14 }, (_, i) =>
    [1, 2, 5].map((m) => m * 10 ** (i - 3)),
  ).flat();
  return steps.filter((_, i) => (steps[i + 1] ?? Infinity) > low && (steps[i - 1] ?? 0) <= high);
}

function yAxis(plot: Plot, range: number[]): { y: (value: number) => number; ticks: number[] } {
  const values = plot.series.flatMap(({ points }) => points.flatMap(([, y]) => y || []));
  if (plot.y.log && values.length > 0) {
    const ticks = logTicks(values);
    return { y: scaleLog([Math.min(...ticks), Math.max(...ticks)], range).clamp(true), ticks };
  }
  const y = scaleLinear([0, Math.max(1, ...values)], range).nice(5);
  return { y, ticks: y.ticks(5) };
}

export function renderPlot(plot: Plot): string {
  const [width, height] = plot.size ?? [560, 330];
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const domain = [Math.min(...plot.x.ticks), Math.max(...plot.x.ticks)];
  const x = (plot.x.log ? scaleLog : scaleLinear)<number>(domain, [left + 10, right - 10]);
  const { y, ticks } = yAxis(plot, [bottom, top]);
  const middle = 'text-anchor="middle"';

  const parts = [
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(left, 20, plot.title, 'font-size="14" font-weight="600"'),
    text((left + right) / 2, height - 10, plot.x.label, middle),
    text(-(top + bottom) / 2, 18, plot.y.label, `${middle} transform="rotate(-90)"`),
    ...ticks.flatMap((tick) => [
      `<path d="M${left} ${round(y(tick))}H${right}" stroke="#e4e4e4"/>`,
      text(left - 6, y(tick) + 4, tickLabel(tick), 'text-anchor="end"'),
    ]),
    `<path d="M${left} ${top}V${bottom}H${right}" fill="none" stroke="#888"/>`,
    ...plot.x.ticks.flatMap((tick) => [
      `<path d="M${round(x(tick))} ${bottom}v4" stroke="#888"/>`,
      text(x(tick), bottom + 17, String(tick), middle),
    ]),
    ...(plot.events ?? []).flatMap(([at, label]) => [
      `<path d="M${round(x(at))} ${top}V${bottom}" stroke="#555" stroke-dasharray="2 3"/>`,
      text(x(at) + 5, bottom - 8, label),
    ]),
  ];

  const line = shape
    .line<Series["points"][number]>()
    .defined(([, value]) => value !== undefined)
    .x(([at]) => round(x(at)))
    .y(([, value]) => round(y(value ?? 0)));
  // The first series is drawn last, so that nothing hides it.
  for (const [index, { protocol, points }] of [...plot.series.entries()].reverse()) {
    const [name, legendY] = [NAMES[protocol], top + 8 + index * LEGEND_ROW];
    parts.push(stroke(protocol, line(points) ?? ""));
    parts.push(
      stroke(protocol, `M${right + 12} ${legendY}h26`),
      text(right + 44, legendY + 4, name),
    );
    if (plot.plain) continue;
    parts.push(marker(protocol, right + 25, legendY, name));
    for (const [at, value] of points) {
      if (value === undefined) continue;
      parts.push(marker(protocol, x(at), y(value), `${name} at ${at}: ${count(value)}`));
    }
  }
  return (
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" ` +
    `height="${height}" role="img" aria-label="${escape(plot.title)}" font-size="12" fill="#222" ` +
    `font-family="system-ui, Helvetica, Arial, sans-serif">\n${parts.join("\n")}\n</svg>\n`
  );
}
