// Axes, lines and figures, for every plot.
const RAW = "#a9afb8", CLEAN = "#0b5cad", BAND = "#0b5cad38", INK = "#566070", GRID = "#e7eaef";
const UNUSUAL = "#c2590a", DOUBTFUL = "#b0208c", WARNED = "#a8870a";
const WAVES = { p: "#2e8b57", qrs: "#c8452d", r: "#c8452d", beat: "#c8452d", t: "#8a4fbf" };
const LEFT = 48, BOTTOM = 20;
const CLOCK_STEPS = [2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200];

const byId = (id) => document.getElementById(id);
const add = (parent, tag, properties = {}) => parent.appendChild(Object.assign(document.createElement(tag), properties));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const titleOf = ({ name, units }) => (units ? `${name} (${units})` : name);
const across = (event) => (event.offsetX - LEFT) / (event.target.clientWidth - LEFT);

function addFigure(parent, title, legend = [], className = "") {
  const figure = add(parent, "figure", { className }), caption = add(figure, "figcaption");
  add(caption, "b", { textContent: title });
  for (const [label, colour, symbol = "■"] of legend) {
    const entry = add(caption, "span");
    add(entry, "i", { textContent: symbol }).style.cssText = `font-style: normal; color: ${colour}`;
    entry.append(` ${label}`);
  }
  return add(figure, "canvas", { role: "img", ariaLabel: title });
}

// The first index at which the ascending `values` reach `value`.
function firstFrom(values, value) {
  let low = 0, high = values.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

function clock(seconds, digits = 0) {
  const total = Math.round(seconds * 10 ** digits) / 10 ** digits, minutes = Math.floor(total / 60);
  const rest = (total % 60).toFixed(digits).padStart(digits ? 3 + digits : 2, "0");
  if (total < 3600) return `${minutes}:${rest}`;
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

function ticks(low, high, count, steps = []) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = (rough > 1 && steps.find((s) => s >= rough)) || [1, 2, 5, 10].find((m) => m * power >= rough) * power;
  const first = Math.ceil(low / step), length = Math.floor(high / step) - first + 1;
  if (length < 2) return ticks(low, high, count + 1, steps); // one alone gives no scale
  return [step, Array.from({ length }, (_, i) => (first + i) * step)];
}

// With a margin. `trim` is the share of the values that may lie beyond each end.
function limits(arrays, trim = 0) {
  let low = Infinity, high = -Infinity;
  for (const values of arrays) {
    const known = trim ? values.filter(Number.isFinite).sort() : values, cut = Math.floor(trim * known.length);
    for (let i = cut; i < known.length - cut; i++) {
      if (known[i] < low) low = known[i];
      if (known[i] > high) high = known[i];
    }
  }
  if (low > high) return [0, 1];
  const margin = Math.max(0.08 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low - margin, high + margin];
}

function short(value) {
  const size = Math.abs(value), rounded = (v) => Number(v.toPrecision(6));
  if (size >= 1e4) return size >= 1e6 ? `${rounded(value / 1e6)}M` : `${rounded(value / 1e3)}k`;
  return size && size < 1e-3 ? rounded(value).toExponential() : String(rounded(value));
}

// Clears the canvas and draws its grid. `rows` names bands in place of a vertical scale.
function axes(canvas, [start, stop], [low, high], { isClock = false, bottom = BOTTOM, rows = null } = {}) {
  const width = canvas.clientWidth, height = canvas.clientHeight - bottom, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = (height + bottom) * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const x = (t) => LEFT + ((t - start) / (stop - start)) * (width - LEFT);
  const y = (v) => ((high - v) / (high - low)) * height;
  const write = (text, atX, atY, textAlign = "center", fillStyle = INK, room = undefined) =>
    Object.assign(pen, { font: "12px system-ui", fillStyle, textAlign }).fillText(text, atX, atY, room);
  const box = (colour, ...edges) => Object.assign(pen, { fillStyle: colour }).fillRect(...edges);
  const writeLeft = (text, v) => write(text, LEFT - 5, Math.min(Math.max(y(v) + 4, 10), height + Math.min(bottom, 3)), "right", INK, LEFT - 5);
  rows?.forEach((name, k) => writeLeft(name.slice(0, 9), k + 0.5));
  for (const v of rows ? [] : ticks(low, high, Math.max(height / 40, 3))[1]) {
    writeLeft(short(v), v);
    box(GRID, LEFT, y(v), width, 1);
  }
  const [step, places] = ticks(start, stop, Math.max(width / (isClock ? 90 : 60), 4), isClock ? CLOCK_STEPS : []);
  for (const t of places) {
    const text = isClock ? clock(t, Math.max(0, Math.ceil(-Math.log10(step) - 1e-9))) : short(t);
    if (bottom && x(t) < width - 4 * text.length) write(text, x(t), height + 15);
    box(GRID, x(t), 0, 1, height);
  }
  pen.beginPath();
  pen.rect(LEFT, 0, width, height);
  pen.clip();
  return { pen, x, y, width, height, write, box };
}

// With many values to a pixel, only each pixel's extremes are joined.
function stroke({ pen, x, y, width }, values, placeOf, colour, lineWidth = 1) {
  const block = values.length > 4 * width ? Math.floor(values.length / width) : 1;
  let isDown = false;
  pen.beginPath();
  for (let i = 0; i < values.length; i += block) {
    let low = Infinity, high = -Infinity;
    for (let k = i; k < i + block; k++) {
      if (values[k] < low) low = values[k];
      if (values[k] > high) high = values[k];
    }
    if (low <= high) pen[isDown ? "lineTo" : "moveTo"](x(placeOf(i)), y(low));
    if (low < high) pen.lineTo(x(placeOf(i)), y(high));
    isDown = low <= high;
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth, lineJoin: "round" }).stroke();
}

// One outline for each stretch that is known.
function band({ pen, x, y, width }, low, high, placeOf, colour = BAND) {
  const stride = Math.ceil(low.length / (4 * width));
  let known = [];
  pen.beginPath();
  for (let i = 0; i < low.length + stride; i += stride) {
    if (Number.isFinite(low[i] + high[i])) {
      known.push(i);
      continue;
    }
    known.forEach((k, n) => pen[n ? "lineTo" : "moveTo"](x(placeOf(k)), y(high[k])));
    known.reverse().forEach((k) => pen.lineTo(x(placeOf(k)), y(low[k])));
    known = [];
  }
  Object.assign(pen, { fillStyle: colour }).fill();
}

const around = (mean, sd) => [-1.96, 1.96].map((z) => mean.map((v, i) => v + z * sd[i]));

// Draws at most one dot of a colour on each spot, so that a day's beats cost little.
function dots({ x, y, box }, count, pointOf, colour, size = 2) {
  const taken = new Set();
  for (let i = 0; i < count; i++) {
    const point = pointOf(i);
    if (!point || !Number.isFinite(point[0] + point[1])) continue;
    const left = Math.round(x(point[0]) - size / 2), top = Math.round(y(point[1]) - size / 2);
    if (taken.size < taken.add(left * 4096 + top).size) box(colour, left, top, size, size);
  }
}

function mark({ x, y, box }, name, t, v) {
  const colour = WAVES[name.split("_")[0]];
  if (/_(on|off)$/.test(name)) box(colour, x(t) - 0.75, y(v) - 7, 1.5, 14);
  else box(colour, x(t) - 2.5, y(v) - 2.5, 5, 5);
}
