// Every channel, over the stretch in view.
const DETAIL_SECONDS = 120 / report.pace, MARK_SECONDS = 40 / report.pace;

// The samples in view, as { start, fs, lines: [raw, clean, sd] }.
async function visible(signal) {
  const isCoarse = view.span > DETAIL_SECONDS, fs = isCoarse ? signal.overviewFs : signal.fs;
  const first = Math.floor(view.start * fs), last = Math.ceil((view.start + view.span) * fs) + 1;
  const lines = isCoarse ? signal.overview.map((line) => line.subarray(first, last)) : await samples(signal, first, last);
  return { start: first / fs, fs, lines };
}

function inView(times) {
  const first = firstFrom(times, view.start - 1), last = firstFrom(times, view.start + view.span + 1);
  return Array.from({ length: last - first }, (_, i) => first + i);
}

// A denoised ECG has no baseline, so the raw one is moved to meet it.
function levelled(raw, clean) {
  const offsets = raw.map((value, i) => value - clean[i]).filter(Number.isFinite).sort();
  return raw.map((value) => value - (offsets[offsets.length >> 1] ?? 0));
}

function drawSignal(signal, { start, fs, lines: [recorded, clean, sd] }) {
  const raw = clean && signal.kind === "ecg" ? levelled(recorded, clean) : recorded;
  const timeOf = (i) => start + i / fs, isMain = signal === report.signals[0];
  const [low, high] = limits(clean ? [raw, clean] : [raw]), headroom = isMain ? 0.08 * (high - low) : 0;
  const bottom = signal.isMinor && signal !== report.signals.at(-1) ? 0 : BOTTOM;
  const plot = axes(signal.canvas, [view.start, view.start + view.span], [low, high + headroom], { isClock: true, bottom });
  shadeFindings(plot, signal, isMain);
  if (view.target && view.target.start === view.target.stop) plot.box("#0b5cad20", plot.x(view.target.start) - 12, 0, 24, plot.height);
  stroke(plot, raw, timeOf, clean ? RAW : CLEAN);
  if (sd) band(plot, ...around(clean, sd), timeOf);
  if (clean) stroke(plot, clean, timeOf, CLEAN, 1.2);
  // Where this lead is lost, the marks are the other leads' and have no trace to sit on.
  const seenAt = (i) => (Number.isFinite(raw[i]) ? (clean ?? raw)[i] : NaN);
  if (isMain && view.span <= MARK_SECONDS) markBeats(plot, (t) => seenAt(Math.round((t - start) * fs)));
}

function shadeFindings({ x, box, write, height }, signal, isMain) {
  const titles = new Set();
  for (const { title, channel, start, stop } of report.findings) {
    if (stop < view.start || start > view.start + view.span || (channel ? channel !== signal.name : !isMain)) continue;
    box(`${WARNED}18`, x(start), 0, Math.max(x(stop) - x(start), 1), height);
    if (view.span > DETAIL_SECONDS || titles.has(title)) continue;
    write(title, Math.max(x(start), LEFT) + 4, height - 5 - 14 * titles.size, "left", "#8a5a00");
    titles.add(title);
  }
}

function markBeats(plot, valueAt) {
  const { beats, doubtful } = report;
  for (const b of inView(beats.time)) {
    for (const [name, lags] of Object.entries(beats.marks)) {
      const t = beats.time[b] + lags[b];
      if (Number.isFinite(valueAt(t))) mark(plot, name, t, valueAt(t));
    }
    if (!beats.usual[b]) plot.write("▼", plot.x(beats.time[b]), 11, "center", UNUSUAL);
  }
  for (const d of inView(doubtful.time)) plot.write("◆", plot.x(doubtful.time[d]), 23, "center", DOUBTFUL);
}

function addSignals() {
  const marks = report.beats.marks.beat ? [["beat", WAVES.beat]] : [["P", WAVES.p], ["QRS", WAVES.qrs], ["T", WAVES.t]];
  marks.push(["unusual", UNUSUAL, "▼"], ["doubtful", DOUBTFUL, "◆"]);
  for (const [i, signal] of report.signals.entries()) {
    const lines = signal.overview.length > 1 ? [[signal.kind === "ecg" ? "raw, less its offset" : "raw", RAW], ["estimate with 95% band", CLEAN]] : [];
    signal.isMinor = i > 0 && !lines.length;
    const canvas = addFigure(byId("signals"), titleOf(signal), i ? lines : [...lines, ...marks], signal.isMinor ? "minor" : "");
    let held = 0; // the second under the pointer
    signal.canvas = canvas;
    canvas.addEventListener("wheel", (e) => e.ctrlKey && (e.preventDefault(), zoom(Math.exp(e.deltaY / 200), across(e))));
    canvas.onpointerdown = (e) => (canvas.setPointerCapture(e.pointerId), (held = view.start + across(e) * view.span));
    canvas.onpointermove = (e) => canvas.hasPointerCapture(e.pointerId) && show(held - across(e) * view.span, view.span);
  }
}
