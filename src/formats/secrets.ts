/** Keeps keys out of errors, when someone has put one where a path or a name belongs. */

const HIDDEN = "[hidden]";
const HEX = /[\da-f]{32,}/gi;
const BASE64 = /[\w+/=-]{40,}/g;
const WINDOW = 40;
/** Random base64 has 16 capitals in a window, and fewer than this once in 10,000. Paths have few. */
const CASE_MIN = 6;

function looksRandom(run: string): boolean {
  for (let at = 0; at + WINDOW <= run.length; at++) {
    const window = run.slice(at, at + WINDOW);
    const count = (letters: RegExp): number => window.match(letters)?.length ?? 0;
    if (count(/[A-Z]/g) >= CASE_MIN && count(/[a-z]/g) >= CASE_MIN) return true;
  }
  return false;
}

/** Hides the runs of `text` that could spell a key, in hexadecimal or base64, if `suspect` agrees. */
export function conceal(text: string, suspect: (run: string) => boolean = () => true): string {
  return text
    .replace(BASE64, (run) => (looksRandom(run) && suspect(run) ? HIDDEN : run))
    .replace(HEX, (run) => (suspect(run) ? HIDDEN : run));
}

/** Whether this is what a file holds, and not its name: several lines, or a JSON object. */
export function isFileText(text: string): boolean {
  return /\n.*\S|\{\s*\\?"/.test(text);
}
