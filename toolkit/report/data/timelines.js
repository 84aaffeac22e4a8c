// Quality and trends over the whole recording. Each is drawn once, and the view is marked on a copy.
const SERIES = ["#0b5cad", "#2e8b57", "#8a4fbf"], LOST = "#3a414c", ROW = 16;
const GRADES = [[report.quality.noisy, "#f3d9a4"], [18, "#bcd7ee"], [Infinity, "#5b9bd5"]]; // up to so many dB
const timelines = [];

const isCrowded = () => report.beats.time.length > 10000; // dots would then fill the plot

function drawQuality(canvas) {
  const { signals, quality, beats, doubtful, findings } = report;
  const rows = ["flags", ...signals.map((signal) => signal.name)];
  canvas.style.height = `${ROW * rows.length + BOTTOM}px`;
  const plot = axes(canvas, [0, report.seconds], [rows.length, 0], { isClock: true, rows }), { x, box } = plot;
  const pixels = plot.width - LEFT, windowAt = (pixel) => firstFrom(quality.start, (pixel / pixels) * report.seconds + 1e-6) - 1;
  quality.snr.forEach((snr, k) => {
    for (let pixel = 0; pixel < pixels; pixel++) {
      const windows = snr.slice(windowAt(pixel), Math.max(windowAt(pixel + 1), windowAt(pixel) + 1)).sort(); // NaN last
      const value = windows.at(-1 - (windows.length >> 2)) >= -Infinity ? windows[windows.length >> 2] : NaN;
      box(GRADES.find(([top]) => value < top)?.[1] ?? LOST, LEFT + pixel, ROW * (k + 1) + 1, 1, ROW - 2);
    }
  });
  for (const { start, stop } of findings) box(WARNED, x(start), 10, Math.max(x(stop) - x(start), 2), 5);
  beats.time.forEach((t, b) => beats.usual[b] || box(UNUSUAL, Math.round(x(t)), 0, 1, 9));
  doubtful.time.forEach((t) => box(DOUBTFUL, Math.round(x(t)) - 1, 0, 2, 9));
  return plot;
}

// The usual beats' first, fifth and ninth decile, in each of `count` equal stretches.
function deciles(values, count) {
  const { time, usual } = report.beats, edge = (k) => firstFrom(time, (k / count) * report.seconds);
  const sorted = Array.from({ length: count }, (_, k) => {
    const first = edge(k);
    return values.subarray(first, edge(k + 1)).filter((v, i) => usual[first + i] && Number.isFinite(v)).sort();
  });
  return [0.1, 0.5, 0.9].map((share) => Float32Array.from(sorted, (own) => own[Math.floor(share * own.length)]));
}

function drawTrend(canvas, { series }) {
  const plot = axes(canvas, [0, report.seconds], limits(series.map((own) => own.values), 0.005), { isClock: true });
  const { time, usual } = report.beats, size = time.length < 400 ? 4 : time.length < 2000 ? 3 : 2;
  series.forEach(({ values, sd, step, colour: k }) => {
    if (step) {
      band(plot, ...around(values, sd), (i) => i * step, `${SERIES[k]}38`);
      stroke(plot, values, (i) => i * step, SERIES[k], 1.5);
    } else if (isCrowded()) {
      const count = plot.width >> 1, [low, median, high] = deciles(values, count);
      const timeOf = (i) => ((i + 0.5) / count) * report.seconds;
      band(plot, low, high, timeOf, `${SERIES[k]}38`);
      stroke(plot, median, timeOf, SERIES[k], 1.5);
    } else {
      dots(plot, time.length, (b) => !usual[b] && [time[b], values[b]], `${UNUSUAL}90`, size);
      dots(plot, time.length, (b) => usual[b] && [time[b], values[b]], SERIES[k], size);
    }
  });
  return plot;
}

function addTimeline(parent, title, legend, draw) {
  const canvas = addFigure(byId(parent), title, legend), timeline = { canvas, copy: document.createElement("canvas") };
  canvas.onclick = (e) => goTo({ start: across(e) * report.seconds });
  timelines.push(timeline);
  redraws.push(() => {
    timeline.plot = draw(canvas);
    Object.assign(timeline.copy, { width: canvas.width, height: canvas.height }).getContext("2d").drawImage(canvas, 0, 0);
  });
}

function addTimelines() {
  const [[noisy, low], [clear, middle], [, high]] = GRADES;
  const grades = [[`over ${clear} dB`, high], [`${noisy} to ${clear}`, middle], [`under ${noisy}`, low], ["no signal or beat", LOST]];
  const flags = [["flagged stretch", WARNED, "▬"], ["unusual beat", UNUSUAL, "▮"], ["doubtful beat", DOUBTFUL, "▮"]];
  addTimeline("quality", "Signal to noise", [...grades, ...flags], drawQuality);
  for (const trend of report.trends) {
    const legend = trend.series.map(({ label, colour }) => [label, SERIES[colour]]);
    if (isCrowded()) legend.push(["eight usual beats in ten", BAND]);
    else if (report.beats.usual.includes(0)) legend.push(["unusual beat", UNUSUAL]);
    addTimeline("trends", trend.title, legend, (canvas) => drawTrend(canvas, trend));
  }
}

function markView({ canvas, copy, plot: { pen, x, height } }) {
  pen.clearRect(0, 0, canvas.clientWidth, height);
  pen.drawImage(copy, 0, 0, canvas.clientWidth, canvas.clientHeight);
  if (view.span === report.seconds) return;
  const wide = Math.max(2, x(view.start + view.span) - x(view.start));
  Object.assign(pen, { strokeStyle: "#1c2430", lineWidth: 1 }).strokeRect(x(view.start) + 0.5, 0.5, wide - 1, height - 1);
}
