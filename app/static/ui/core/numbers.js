// Numbers, as they are shown and searched.

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const count = (number, noun, plural = `${noun}s`) =>
  `${number.toLocaleString("en")} ${number === 1 ? noun : plural}`;

export function fixed(value, digits = 1) {
  if (value === null || value === undefined || Number.isNaN(value)) return "–";
  return (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
}

export const withSigma = (value, sigma, digits = 1) =>
  fixed(value, digits) + (value === null || !sigma ? "" : ` ± ${fixed(sigma, digits)}`);

export const short = (value) => String(Number(value.toPrecision(3))).replace("-", "−");

/** How a quantity's values are shown. Those of another sensor have no known unit or size. */
export function unitOf(quantity) {
  const name = { displacement: "mm", velocity: "mm/s" }[quantity] ?? "";
  const factor = name ? 1000 : 1;
  const format = (value, sigma, digits = 1) => {
    if (value === null || value === undefined) return "–";
    return name
      ? withSigma(value * factor, sigma * factor, digits)
      : short(value) + (sigma ? ` ± ${short(sigma)}` : "");
  };
  return { name, factor, format, after: (label) => (name ? `${label} (${name})` : label) };
}

/** The largest of 1, 2 or 5 times a power of ten that is no more than the value. */
export function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((factor) => factor * power <= value) ?? 1);
}

export const quantile = (values, share) => Float64Array.from(values).sort()[Math.floor(share * (values.length - 1))];

/** How many of some rising numbers are below the value. */
export function countBelow(rising, value) {
  let [low, high] = [0, rising.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (rising[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The lowest and highest of those that are not null; infinite if there are none. */
export function extent(values, first = 0, stop = values.length) {
  let [low, high] = [Infinity, -Infinity];
  for (let index = first; index < stop; index++) {
    const value = values[index];
    if (value !== null && value < low) low = value;
    if (value !== null && value > high) high = value;
  }
  return [low, high];
}
