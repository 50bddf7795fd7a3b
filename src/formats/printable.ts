function escapeUnits(text: string): string {
  const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.split("").map(escape).join("");
}

/** Escapes line breaks, control characters and invisible ones, as JSON would spell them. */
export function printable(text: string): string {
  return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, escapeUnits);
}

/**
 * For text of several lines: escapes only what a terminal would act on, which is controls other than
 * tabs and line ends, and the marks that change the direction of writing.
 */
export function inert(text: string): string {
  return text.replace(/(?!\t|\r?\n)[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu, escapeUnits);
}
