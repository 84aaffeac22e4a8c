// Reads what packing.py wrote.
const report = JSON.parse(document.getElementById("data").textContent);
const MISSING = -32768;

async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

// In place. A signal's tiles stay packed until they come into view.
async function unpackAll(node) {
  await Promise.all(Object.entries(node).map(async ([key, value]) => {
    if (!value || typeof value !== "object" || key === "tiles") return;
    const Type = [Float32Array, Float64Array].find((own) => own.name in value);
    if (Type) node[key] = await unpack(value[Type.name], Type);
    else await unpackAll(value);
  }));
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

// Samples `first` to `last`, as [raw] or [raw, clean, sd]. Only their tiles are kept unpacked.
async function samples(signal, first, last) {
  const from = Math.floor(first / signal.tileSize), skip = from * signal.tileSize;
  const wanted = signal.tiles.slice(from, Math.floor(last / signal.tileSize) + 1);
  signal.kept = new Map(wanted.map((tile) => [tile, signal.kept?.get(tile) ?? tileLines(signal, tile)]));
  const tiles = await Promise.all(signal.kept.values());
  return tiles[0].map((_, k) => {
    const whole = new Float64Array(tiles.reduce((sum, tile) => sum + tile[k].length, 0));
    tiles.forEach((tile, i) => whole.set(tile[k], i * signal.tileSize));
    return whole.subarray(first - skip, last - skip);
  });
}
