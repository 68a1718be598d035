// Line graphs in SVG, drawn in pixels so that their labels are never stretched.

import { span } from "./words.js";

export const HISTORY_SECONDS = 600;
// The axis widens as samples gather, so that a new page is not mostly blank.
const WINDOWS = [60, 120, 240, HISTORY_SECONDS];
const MARGIN = { left: 68, right: 4, top: 8, bottom: 20 };

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// The stretches of samples that have a value. A gap is not drawn as zero.
function stretches(samples, key) {
  const found = [[]];
  for (const sample of samples) {
    if (sample[key] === undefined) found.push([]);
    else found.at(-1).push(sample);
  }
  return found.filter(stretch => stretch.length);
}

// Each of `keys` is a field of the samples, and the class that colours its line.
export function drawGraph(svg, samples, now, keys, label, least) {
  const { width, height } = svg.getBoundingClientRect();
  const seconds = WINDOWS.find(each => each >= now - (samples[0]?.time ?? 0)) ?? HISTORY_SECONDS;
  const peak = Math.max(least, ...samples.flatMap(sample => keys.map(key => sample[key] ?? 0)));
  const top = 2 ** Math.ceil(Math.log2(peak));
  const right = width - MARGIN.right;
  const floor = height - MARGIN.bottom;
  const x = time => right - ((now - time) / seconds) * (right - MARGIN.left);
  const y = value => floor - (value / top) * (floor - MARGIN.top);

  const parts = [];
  for (const value of [0, 0.25, 0.5, 0.75, 1].map(share => share * top)) {
    parts.push(
      shape("line", { x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
      shape("text", { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" }, label(value)),
    );
  }
  for (const [ago, anchor] of [[seconds, "start"], [seconds / 2, "middle"], [0, "end"]]) {
    const place = { x: x(now - ago), y: height - 4, "text-anchor": anchor };
    parts.push(shape("text", place, ago ? `${span(ago)} ago` : "now"));
  }
  for (const key of keys) {
    for (const stretch of stretches(samples, key)) {
      const points = stretch.map(sample => `${x(sample.time)},${y(sample[key])}`).join(" ");
      const base = `V${floor}H${x(stretch[0].time)}Z`;
      parts.push(
        shape("path", { class: `area ${key}`, d: `M${points}${base}` }),
        // With `h0`, a lone sample shows as a dot.
        shape("path", { class: `curve ${key}`, d: `M${points}h0` }),
      );
    }
  }
  svg.replaceChildren(...parts);
}
