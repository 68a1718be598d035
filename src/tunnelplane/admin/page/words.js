// Numbers and callers' text, as they are shown.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
const SPANS = [[86400, "d"], [3600, "h"], [60, "min"]];
export const NOTHING = "–";

export const count = number => number.toLocaleString("en");
export const speed = rate => (rate == null ? NOTHING : `${size(rate)}/s`);
// Rounded down, so that 100% means that no frame missed.
export const percent = share => (share == null ? NOTHING : `${Math.floor(share * 1000) / 10}%`);

export const milliseconds = ms => (ms == null ? NOTHING : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`);

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 1024 && unit < UNITS.length - 1; unit++) bytes /= 1024;
  return `${Number(bytes.toFixed(unit && bytes < 100 ? 1 : 0))} ${UNITS[unit]}`;
}

export function span(seconds) {
  const [length, unit] = SPANS.find(([length]) => seconds >= length) ?? [1, "s"];
  return `${Math.floor(Math.max(seconds, 0) / length)} ${unit}`;
}

// Spell out what is invisible, or would reorder its neighbours.
export const printable = text =>
  text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, found => `\\u{${found.codePointAt(0).toString(16)}}`);
