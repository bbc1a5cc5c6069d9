// Spells numbers and the node's messages for people.

export const NONE = "–";

export const count = (number) => Math.round(number).toLocaleString("en");

export const counted = (number, noun, plural = `${noun}s`) => `${count(number)} ${number === 1 ? noun : plural}`;

/** A rate below ten keeps two digits, so that a quiet cluster does not look idle. */
export const rate = (number) => (number >= 10 ? count(number) : `${Number(number.toPrecision(2))}`);

/** Only the whole is spelled as 100%. */
export function percent(share) {
  if (share === null) return NONE;
  const tenths = share < 1 ? Math.min(Math.round(1000 * share), 999) : Math.round(1000 * share);
  return `${tenths < 0 ? "−" : ""}${Math.abs(tenths) >= 1000 ? count(Math.abs(tenths) / 10) : Math.abs(tenths) / 10}%`;
}

function scaled(number, units) {
  const [size, unit] = units.findLast(([size]) => number >= 0.9995 * size) ?? units[0];
  return `${Number((number / size).toPrecision(3))}\u00a0${unit}`;
}

export const bytes = (number) => scaled(number, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, power) => [1024 ** power, unit]));

export const time = (seconds) =>
  seconds === 0 ? "0\u00a0s" : scaled(seconds, [[1e-6, "µs"], [1e-3, "ms"], [1, "s"], [60, "min"], [3600, "h"]]);

/** A stretch of the past, as in "over the last 5 minutes". */
export function stretch(seconds) {
  const minutes = Math.round(seconds / 60);
  if (minutes >= 59) return "hour";
  return minutes > 1 ? `${minutes} minutes` : "minute";
}

/** The node's messages are clauses. One that starts with a name, such as a table's, keeps its case. */
export function sentence(clause) {
  const text = clause.replace(/^(?!rowhouse\b)[a-z](?=[a-z]*,? )/, (letter) => letter.toUpperCase());
  return /[.?!]$/.test(text) ? text : `${text}.`;
}
