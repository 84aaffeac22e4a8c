// Goes from one doubtful beat, unusual beat or finding to the next. A target is { start, stop, text }.
function beatTarget(b) {
  const { time, shape, usual, interval } = report.beats;
  const what = shape[b] < 0 ? "A shape of its own" : shape[b] ? shapeName(shape[b]) : usual[b] ? "Usual" : "Early or late";
  const since = Number.isFinite(interval[b]) ? `, ${Math.round(interval[b])} ms after the last beat` : "";
  return { start: time[b], stop: time[b], text: what + since };
}

const beatTargets = (isWanted) => [...report.beats.time.keys()].filter(isWanted).map(beatTarget);

function doubtfulTargets() {
  return Array.from(report.doubtful.time, (start, d) => {
    const chance = report.doubtful.probability[d];
    return { start, stop: start, text: `${Math.round(100 * chance)}% likely a beat, so ${chance > 0.5 ? "counted" : "not counted"}` };
  });
}

// One for each stretch, however many channels it is flagged in.
function findingTargets() {
  const targets = new Map();
  for (const { title, channel, start, stop } of report.findings) {
    const key = `${start} ${stop}`, text = channel ? `${title}, ${channel}` : title;
    targets.set(key, { start, stop, text: targets.has(key) ? `${targets.get(key).text}; ${text}` : text });
  }
  return [...targets.values()];
}

// A long stretch is shown from its start, at a scale that can be read.
function goTo(target) {
  const { start, stop = start } = target, least = view.span > MARK_SECONDS ? openingSpan() : view.span;
  const span = Math.max(least, Math.min(1.25 * (stop - start), 3 * openingSpan()));
  show(start - Math.max((span - (stop - start)) / 2, 0.1 * span), span, target.text ? target : null);
  const { top, bottom } = report.signals[0].canvas.getBoundingClientRect();
  if (top < byId("signal").querySelector("nav").offsetHeight || bottom > innerHeight) byId("signal").scrollIntoView();
}

// From the target in view, or else from the view's start. After the last comes the first.
function jump(targets, direction) {
  if (!targets.length) return;
  const here = targets.indexOf(view.target), from = view.target?.start ?? view.start;
  const later = firstFrom(targets.map((target) => target.start), from);
  const next = ((here >= 0 ? here + direction : direction > 0 ? later : later - 1) + targets.length) % targets.length;
  targets[next].place = `${(next + 1).toLocaleString("en")} of ${targets.length.toLocaleString("en")}`;
  goTo(targets[next]);
}

// Returns what each key does.
function addJumps() {
  const kinds = [
    ["doubtful", "Doubtful", "d", doubtfulTargets()],
    ["unusual", "Unusual", "u", beatTargets((b) => !report.beats.usual[b])],
    ["flagged", "Flagged", "f", findingTargets()],
  ];
  const keys = {};
  for (const [id, label, key, targets] of kinds) {
    const group = add(byId("jumps"), "span", { className: "group" }), disabled = !targets.length;
    const back = (keys[key.toUpperCase()] = () => jump(targets, -1)), forth = (keys[key] = () => jump(targets, 1));
    const count = targets.length.toLocaleString("en"), shown = key.toUpperCase();
    add(group, "button", { id: `last-${id}`, textContent: "‹", ariaLabel: `Previous ${id}`, title: `Key: Shift+${shown}`, disabled, onclick: back });
    add(group, "button", { id: `next-${id}`, textContent: `${label} (${count}) ›`, title: `Key: ${shown}`, disabled, onclick: forth });
  }
  for (const link of document.querySelectorAll("a.time")) {
    const [start, stop] = link.textContent.split("–").map((text) => text.split(":").reduce((sum, part) => 60 * sum + Number(part), 0));
    const text = link.parentElement.firstChild.textContent.replace(/\.$/, "");
    link.onclick = (e) => (e.preventDefault(), goTo({ start, stop: stop ?? start, text }));
  }
  return keys;
}
