import type { Table } from "./figures.js";

/** Text from a results file stays text, in an element or an attribute. */
export function escape(text: string): string {
  return text.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);
}

/** Cells that say one of these are coloured. */
const TONES: Record<string, string> = {
  holds: "good",
  met: "good",
  "larger here": "mixed",
  "smaller here": "mixed",
  "does not hold": "bad",
  MISSED: "bad",
};

export function htmlTable({ head, rows }: Table, className = ""): string {
  const tone = (cell: string): string =>
    Object.hasOwn(TONES, cell) ? ` class="${TONES[cell]}"` : "";
  const row = (tag: string, cells: readonly string[]): string =>
    `<tr>${cells.map((cell) => `<${tag}${tone(cell)}>${escape(cell)}</${tag}>`).join("")}</tr>`;
  const body = rows.map((cells) => row("td", cells)).join("\n");
  return (
    `<div class="scroll"><table class="${className}"><thead>${row("th", head)}</thead>\n` +
    `<tbody>${body}</tbody></table></div>`
  );
}
