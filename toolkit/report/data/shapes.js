// The typical beat of each shape, in every channel.
const shapeName = (id) => (id ? `Shape ${String.fromCharCode(65 + id)}` : "Usual shape");

function drawShape(canvas, { lags: [first, last], marks, curves }, c) {
  const [low, median, high] = curves[c], step = (last - first) / (median.length - 1), lagOf = (i) => first + i * step;
  // A channel has one scale for all shapes, so that their sizes compare.
  const scale = limits([...report.shapes.map((shape) => shape.curves[c][1]), ...report.shapes[0].curves[c]]);
  const plot = axes(canvas, [first, last], scale);
  band(plot, low, high, lagOf);
  stroke(plot, median, lagOf, CLEAN, 1.5);
  if (report.signals[c].kind !== report.signals[0].kind) return;
  for (const [name, lag] of Object.entries(report.beats.marks.beat ? { beat: 0 } : marks)) {
    const value = median[Math.round((lag - first) / step)];
    // Onsets and offsets hold for all leads, but each lead peaks at its own time.
    if (Number.isFinite(value) && (c === 0 || /_(on|off)$/.test(name))) mark(plot, name, lag, value);
  }
}

function addShapes() {
  for (const shape of report.shapes) {
    const card = add(byId("shapes"), "div", { className: "shape" });
    card.style.setProperty("--panels", report.signals.length);
    add(card, "b", { textContent: shapeName(shape.id) });
    if (shape.id) {
      const targets = beatTargets((b) => report.beats.shape[b] === shape.id);
      add(card, "button", { textContent: "Show next", onclick: () => jump(targets, 1) });
    }
    const lengths = Object.entries(shape.intervals).map(([name, ms]) => `${name.toUpperCase()} ${Math.round(ms)}`);
    add(card, "p", { textContent: [counted(shape.count, "beat"), ...lengths].join(" · ") });
    const panels = add(card, "div", { className: "panels" });
    report.signals.forEach((signal, c) => {
      const canvas = addFigure(panels, titleOf(signal));
      redraws.push(() => drawShape(canvas, shape, c));
    });
  }
  const rest = report.beats.shape.filter((id) => id < 0).length;
  if (rest) byId("shapes").previousElementSibling.append(` ${counted(rest, "beat")} fit${rest === 1 ? "s" : ""} none of these.`);
  if (!report.shapes.length) add(byId("shapes"), "p", { textContent: report.beats.time.length ? "The beats are too much in doubt." : "No beats were found." });
}
