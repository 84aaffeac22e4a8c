// The stretch in view, and the controls that move it.
const view = { start: 0, span: 0, target: null };
const redraws = []; // of the plots that change only with the page's width
let frame = 0;

const openingSpan = () => (innerWidth < 600 ? 4 : 10) / report.pace;

async function show(start, span, target = view.target) {
  view.span = Math.min(Math.max(span, 0.5 / report.pace), report.seconds);
  view.start = Math.min(Math.max(start, 0), report.seconds - view.span);
  const stop = view.start + view.span, mine = ++frame;
  view.target = target && target.stop >= view.start && target.start <= stop ? target : null;
  await new Promise(requestAnimationFrame);
  if (mine !== frame) return;
  const parts = await Promise.all(report.signals.map(visible));
  if (mine !== frame) return;
  report.signals.forEach((signal, i) => drawSignal(signal, parts[i]));
  timelines.forEach(markView);
  byId("view").value = `${clock(view.start, 1)} to ${clock(stop, 1)}`;
  byId("target").value = [view.target?.place, view.target?.text].filter(Boolean).join(": ");
}

function zoom(factor, at = 0.5) {
  return show(view.start + at * view.span * (1 - factor), view.span * factor);
}

function addControls() {
  const keys = addJumps();
  const controls = {
    earlier: [() => show(view.start - 0.8 * view.span, view.span), "ArrowLeft"],
    later: [() => show(view.start + 0.8 * view.span, view.span), "ArrowRight"],
    closer: [() => zoom(0.5), "+", "="],
    wider: [() => zoom(2), "-"],
    whole: [() => show(0, report.seconds), "0"],
  };
  for (const [id, [action, ...own]] of Object.entries(controls)) {
    byId(id).onclick = action;
    for (const key of own) keys[key] = action;
  }
  addEventListener("keydown", (e) => {
    const key = e.key.length > 1 ? e.key : e.shiftKey ? e.key.toUpperCase() : e.key.toLowerCase(); // whatever Caps Lock says
    if (!keys[key] || e.ctrlKey || e.metaKey || e.altKey) return;
    e.preventDefault();
    keys[key]();
  });
}

async function main() {
  await unpackAll(report);
  addSignals();
  addTimelines();
  addShapes();
  addPoincare();
  if (report.spectrum) addSpectrum(report.spectrum);
  addControls();
  view.span = openingSpan();
  let width = 0;
  new ResizeObserver(() => {
    if (width === (width = byId("signals").clientWidth) || width <= LEFT) return;
    redraws.forEach((redraw) => redraw());
    zoom(1);
  }).observe(document.body);
}

main();
