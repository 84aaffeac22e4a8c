// The Poincaré plot and the spectrum of the intervals.
function addPoincare() {
  const { time, interval, usualInterval } = report.beats, count = time.length - 1;
  if (count < 2 || !report.hasRate) return add(byId("poincare"), "p", { textContent: "Too few beats are sure." });
  const legend = [["usual", CLEAN], ["other", UNUSUAL]];
  const canvas = addFigure(byId("poincare"), "Poincaré plot (ms)", legend);
  // A pause would shrink all else to a dot, so it is drawn at the edge.
  const known = interval.filter(Number.isFinite).sort(), longest = 2.5 * known[known.length >> 1];
  const scale = limits([known.filter((v) => v < longest)], 0.005), size = count < 100 ? 5 : count < 5000 ? 3 : 2;
  const margin = 0.01 * (scale[1] - scale[0]), shown = (v) => Math.min(Math.max(v, scale[0] + margin), scale[1] - margin);
  const isUsual = (b) => usualInterval[b] && usualInterval[b + 1], pair = (b) => [shown(interval[b]), shown(interval[b + 1])];
  let plot;
  redraws.push(() => {
    plot = axes(canvas, scale, scale);
    stroke(plot, scale, (i) => scale[i], RAW);
    dots(plot, count, (b) => !isUsual(b) && pair(b), `${UNUSUAL}90`, size);
    dots(plot, count, (b) => isUsual(b) && pair(b), `${CLEAN}b0`, size);
  });
  canvas.onclick = (e) => {
    let nearest = -1, least = 20; // pixels
    for (let b = 0; b < count; b++) {
      const [own, next] = pair(b), distance = Math.hypot(plot.x(own) - e.offsetX, plot.y(next) - e.offsetY);
      if (distance < least) [nearest, least] = [b, distance];
    }
    if (nearest >= 0) goTo(beatTarget(nearest));
  };
}

function addSpectrum({ top, bands, curves: [low, median, high] }) {
  const canvas = addFigure(byId("spectrum"), "Spectrum (ms²/Hz, against Hz)", [["of usual intervals, with 95% band", CLEAN]]);
  const frequencyOf = (i) => (top * i) / (median.length - 1);
  // The slowest waves are often far the largest, and would flatten both bands.
  const ceiling = limits([high.filter((_, i) => frequencyOf(i) >= bands[0])])[1];
  redraws.push(() => {
    const plot = axes(canvas, [0, top], [0, 1.1 * ceiling]);
    [["LF", "#2e8b5718"], ["HF", "#8a4fbf18"]].forEach(([name, colour], k) => {
      const left = plot.x(bands[k]), right = plot.x(bands[k + 1]);
      plot.box(colour, left, 0, right - left, plot.height);
      plot.write(name, (left + right) / 2, 14);
    });
    band(plot, low, high, frequencyOf);
    stroke(plot, median, frequencyOf, CLEAN, 1.5);
    const peak = Math.max(...median);
    if (peak > 1.1 * ceiling) plot.write(`The slowest waves reach ${short(Number(peak.toPrecision(2)))}`, plot.width - 6, 30, "right");
  });
}
