"use strict";
const report = JSON.parse(document.getElementById("data").textContent);
const RAW = "#a9afb8", CLEAN = "#0b5cad", BAND = "#0b5cad38";
const SERIES = ["#0b5cad", "#d2691e", "#2e8b57"];
const WAVES = { p: "#2e8b57", qrs: "#c8452d", r: "#c8452d", beat: "#c8452d", t: "#8a4fbf" };
const LEFT = 56, BOTTOM = 20, MISSING = -32768, DETAIL_SECONDS = 120, MARK_SECONDS = 40;
const view = { start: 0, span: Math.min(10, report.seconds) };
let beats = [], frame = 0;

async function unpack(text, Type = Float32Array) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function tileLines(signal, tile) {
  const changes = await unpack(tile.data, Int16Array), count = signal.overview.length > 1 ? 3 : 1;
  const size = changes.length / count;
  return Array.from({ length: count }, (_, k) => {
    let level = 0;
    return Float64Array.from(changes.subarray(k * size, (k + 1) * size), (change) =>
      change === MISSING ? NaN : (k < 2 ? tile.low : 0) + tile.step * (level += change));
  });
}

// The samples in view, as { start, fs, lines: [raw, clean, sd] }.
async function visible(signal) {
  const coarse = view.span > DETAIL_SECONDS, fs = coarse ? signal.overviewFs : signal.fs;
  const first = Math.floor(view.start * fs), last = Math.ceil((view.start + view.span) * fs) + 1;
  if (coarse) return { start: first / fs, fs, lines: signal.overview.map((l) => l.subarray(first, last)) };
  const from = Math.floor(first / signal.tileSize), skip = from * signal.tileSize;
  const tiles = await Promise.all(
    signal.tiles.slice(from, Math.floor(last / signal.tileSize) + 1).map((t) => tileLines(signal, t)));
  const lines = tiles[0].map((_, k) => tiles.flatMap((t) => [...t[k]]).slice(first - skip, last - skip));
  return { start: first / fs, fs, lines };
}

function clock(seconds, digits = 0) {
  const total = Math.round(seconds * 10 ** digits) / 10 ** digits, minutes = Math.floor(total / 60);
  const rest = (total % 60).toFixed(digits).padStart(digits ? 3 + digits : 2, "0");
  if (report.seconds < 3600) return `${minutes}:${rest}`;
  return `${Math.floor(minutes / 60)}:${String(minutes % 60).padStart(2, "0")}:${rest}`;
}

function ticks(low, high, count, steps = []) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = (rough > 1 && steps.find((s) => s >= rough)) || [1, 2, 5, 10].find((m) => m * power >= rough) * power;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function limits(arrays, trim = 0) {
  const sorted = Float64Array.from(arrays.flatMap((a) => Array.from(a).filter(Number.isFinite))).sort();
  if (!sorted.length) return [0, 1];
  const cut = Math.floor(trim * sorted.length), low = sorted[cut], high = sorted[sorted.length - 1 - cut];
  const margin = 0.08 * (high - low) || 1;
  return [low - margin, high + margin];
}

// Clears the canvas, draws its grid, and returns the pen with the two scales.
function axes(canvas, start, span, [low, high]) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const x = (t) => LEFT + ((t - start) / span) * (width - LEFT);
  const y = (v) => ((high - v) / (high - low)) * (height - BOTTOM);
  const write = (text, atX, atY, align) => {
    Object.assign(pen, { font: "12px system-ui", fillStyle: "#566070", textAlign: align });
    pen.fillText(text, atX, atY);
    pen.fillStyle = "#e7eaef";
  };
  for (const v of ticks(low, high, height / 45)) {
    write(String(Number(v.toPrecision(6))), LEFT - 6, Math.max(y(v) + 4, 10), "right");
    pen.fillRect(LEFT, y(v), width, 1);
  }
  for (const t of ticks(start, start + span, width / 110, [2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600])) {
    write(x(t) < width - 25 ? clock(t, span < 1.2 ? 2 : span < 6 ? 1 : 0) : "", x(t), height - 5, "center");
    pen.fillRect(x(t), 0, 1, height - BOTTOM);
  }
  pen.beginPath();
  pen.rect(LEFT, 0, width, height - BOTTOM);
  pen.clip();
  return { pen, x, y, height };
}

function stroke({ pen, x, y }, values, timeOf, colour, lineWidth = 1) {
  pen.beginPath();
  values.forEach((v, i) => {
    if (Number.isFinite(v)) pen[Number.isFinite(values[i - 1]) ? "lineTo" : "moveTo"](x(timeOf(i)), y(v));
  });
  Object.assign(pen, { strokeStyle: colour, lineWidth, lineJoin: "round" }).stroke();
}

function drawSignal(signal, { start, fs, lines }, withMarks) {
  const [raw, clean, sd] = lines, timeOf = (i) => start + i / fs;
  const plot = axes(signal.canvas, view.start, view.span, limits(lines.slice(0, 2))), { pen, x, y } = plot;
  stroke(plot, raw, timeOf, clean ? RAW : CLEAN);
  if (sd) {
    pen.beginPath();
    clean.forEach((v, i) => pen.lineTo(x(timeOf(i)), y(v + 1.96 * sd[i])));
    for (let i = clean.length - 1; i >= 0; i--) pen.lineTo(x(timeOf(i)), y(clean[i] - 1.96 * sd[i]));
    Object.assign(pen, { fillStyle: BAND }).fill();
  }
  if (clean) stroke(plot, clean, timeOf, CLEAN, 1.2);
  if (!withMarks || view.span > MARK_SECONDS) return;
  beats.forEach((beat, b) => {
    if (beat < view.start - 1 || beat > view.start + view.span + 1) return;
    for (const [name, lags] of Object.entries(report.marks)) {
      const t = beat + lags[b], v = (clean ?? raw)[Math.round((t - start) * fs)];
      if (!Number.isFinite(v)) continue;
      pen.fillStyle = WAVES[name.split("_")[0]];
      if (/_(on|off)$/.test(name)) pen.fillRect(x(t) - 0.75, y(v) - 7, 1.5, 14);
      else pen.fillRect(x(t) - 2.5, y(v) - 2.5, 5, 5);
    }
  });
}

function drawTrend(trend) {
  const plot = axes(trend.canvas, 0, report.seconds, trend.limits), { pen, x, y, height } = plot;
  trend.series.forEach(({ values, step }, k) => {
    if (step) return stroke(plot, values, (i) => i * step, SERIES[k], 1.5);
    pen.fillStyle = SERIES[k];
    const stride = Math.ceil(values.length / 10000) | 1; // odd, so that alternating beats both show
    for (let i = 0; i < values.length; i += stride) pen.fillRect(x(beats[i]) - 1, y(values[i]) - 1, 2, 2);
  });
  pen.fillStyle = "#c8452d30";
  pen.fillRect(x(view.start), 0, Math.max(3, x(view.start + view.span) - x(view.start)), height);
}

async function show(start, span) {
  view.span = Math.min(Math.max(span, 0.5), report.seconds);
  view.start = Math.min(Math.max(start, 0), report.seconds - view.span);
  const mine = ++frame;
  await new Promise(requestAnimationFrame);
  if (mine !== frame) return;
  const parts = await Promise.all(report.signals.map(visible));
  report.signals.forEach((signal, i) => drawSignal(signal, parts[i], i === 0));
  report.trends.forEach(drawTrend);
  document.getElementById("view").value = `${clock(view.start, 1)} to ${clock(view.start + view.span, 1)}`;
}

function addFigure(parent, title, legend) {
  const add = (to, tag, textContent = "") => to.appendChild(Object.assign(document.createElement(tag), { textContent }));
  const figure = add(document.getElementById(parent), "figure"), caption = add(figure, "figcaption");
  add(caption, "b", title);
  for (const [label, colour] of legend) add(caption, "span", `■ ${label}`).style.color = colour;
  return Object.assign(add(figure, "canvas"), { role: "img", ariaLabel: title });
}

const across = (event) => (event.offsetX - LEFT) / (event.target.clientWidth - LEFT);
const zoom = (factor, at = 0.5) => show(view.start + at * view.span * (1 - factor), view.span * factor);

async function main() {
  beats = Float64Array.from(await unpack(report.beats, Int32Array), (ms) => ms / 1000);
  for (const name in report.marks) report.marks[name] = await unpack(report.marks[name]);
  for (const [i, signal] of report.signals.entries()) {
    signal.overview = await Promise.all(signal.overview.map((text) => unpack(text)));
    const lines = signal.overview.length > 1 ? [["raw", "#7d8590"], ["estimate with 95% band", CLEAN]] : [];
    const marks = report.marks.beat ? [["beat", WAVES.beat]] : [["P", WAVES.p], ["QRS", WAVES.qrs], ["T", WAVES.t]];
    const canvas = (signal.canvas = addFigure("signals", signal.title, i ? lines : [...lines, ...marks]));
    canvas.addEventListener("wheel", (e) => (e.preventDefault(), zoom(Math.exp(e.deltaY / 400), across(e))));
    canvas.onpointerdown = (e) => canvas.setPointerCapture(e.pointerId);
    canvas.onpointermove = (e) =>
      e.buttons && show(view.start - (e.movementX / (canvas.clientWidth - LEFT)) * view.span, view.span);
  }
  for (const trend of report.trends) {
    for (const series of trend.series) series.values = await unpack(series.values);
    trend.limits = limits(trend.series.map((series) => series.values), 0.005);
    trend.canvas = addFigure("trends", trend.title, trend.series.map((series, k) => [series.label, SERIES[k]]));
    trend.canvas.onclick = (e) => {
      const span = view.span > DETAIL_SECONDS ? 10 : view.span;
      show(across(e) * report.seconds - span / 2, span);
    };
  }
  const buttons = {
    earlier: () => show(view.start - 0.8 * view.span, view.span),
    later: () => show(view.start + 0.8 * view.span, view.span),
    closer: () => zoom(0.5),
    wider: () => zoom(2),
    whole: () => show(0, report.seconds),
  };
  for (const id in buttons) document.getElementById(id).onclick = buttons[id];
  addEventListener("resize", () => zoom(1));
  await zoom(1);
}

main();
