// One period's scores, as a map and as a heat map of locations by categories.

const periods = Object.keys(data.slices).map(Number).sort((a, b) => a - b);
const columns = range(0, data.categories.length);
const pageOfRows = Math.max(10, Math.min(100, Math.floor(5000 / columns.length)));
const view = { time: data.period, rows: new Map(), shown: pageOfRows };
const concern = { up: (score) => score, down: (score) => -score, both: Math.abs }[data.direction];

// A score on an edge takes the class further from zero.
const passes = (score, edge) => (edge < 0 ? score > edge : score >= edge);
const scoreClass = (score) => data.edges.filter((edge) => passes(score, edge)).length;
const rank = (cell) => (cell.hot ? 100 : 0) + (cell.score === null ? -50 : concern(cell.score));
const strongest = (cells) => cells.reduce((best, cell) => (rank(cell) > rank(best) ? cell : best));

function readSlice(time) {
  const { scores, hot } = data.slices[time];
  const hotCells = new Set(hot);
  const readRow = (location, row) =>
    columns.map((category) => {
      const index = row * columns.length + category;
      const level = data.levels.indexOf(scores[index]);
      const score = level < 0 ? null : (level - 30) / 2;
      return { key: `${location},${category}`, score, hot: hotCells.has(index) };
    });
  return new Map(data.places.map((location, row) => [location, readRow(location, row)]));
}

function describeCell({ key, score, hot }) {
  if (key in data.series) return `${seriesName(key)}\n${describe(data.series[key], view.time)}`;
  const size = Math.abs(score) === 15 ? "beyond" : "about";
  const words = score === null ? "No count" : `Score ${size} ${score}`;
  return `${seriesName(key)}\n${words}${hot ? "\nHot-spot" : ""}`;
}

const cellOf = new WeakMap();

function drawHeatMap() {
  const wanted = byId("find").value.trim().toLowerCase();
  const rows = [...view.rows]
    .filter(([location]) => data.locations[location].toLowerCase().includes(wanted))
    .map(([location, cells]) => ({ location, cells, rank: rank(strongest(cells)) }))
    .sort((a, b) => b.rank - a.rank);
  const label = (scope, name) => html("th", { scope }, html("span", { title: name }, name));
  const square = (cell) => {
    const node = html("td");
    node.classList.toggle("hot", cell.hot);
    node.classList.toggle("linked", cell.key in data.series);
    if (cell.score === null) node.classList.add("missing");
    else node.style.backgroundColor = data.colours[scoreClass(cell.score)];
    cellOf.set(node, cell);
    return node;
  };
  const share = `width: ${99 / columns.length}%`;
  const heading = (name) => fill(label("col", name), { style: share }, []);
  const headings = (unnamed ? ["Score"] : data.categories).map(heading);
  const line = (row) => html("tr", {}, label("row", data.locations[row.location]), ...row.cells.map(square));
  const letters = columns.length * Math.max(...data.categories.map((name) => name.length));
  byId("heat").classList.toggle("turned", columns.length > 1 && 7 * letters > byId("heat-scroll").clientWidth - 170);
  byId("heat").replaceChildren(
    html("thead", {}, html("tr", {}, html("th"), ...headings)),
    html("tbody", {}, ...rows.slice(0, view.shown).map(line)),
  );
  byId("more-places").hidden = rows.length <= view.shown;
  byId("more-places").textContent = `Show more locations (${amount(rows.length - view.shown)} left)`;
}

function tileLabel(path, label, fill) {
  const [x, y, side] = path.match(/\d+/g).map(Number);
  return svg("text", { x: x + side / 2, y: y + side / 2, fill }, label);
}

function mapFrame(name, nodes) {
  const [width, height] = data.map.size;
  const root = svg("svg", { viewBox: `-8 -8 ${width + 16} ${height + 16}`, role: "img", "aria-label": name });
  for (const node of nodes) root.append(node);
  return root;
}

function drawMap() {
  const category = byId("category").value;
  const [plain, hot, labels] = [[], [], []];
  for (const [d, location, label] of data.map.shapes) {
    const cells = view.rows.get(location);
    const cell = cells && (category === "" ? strongest(cells) : cells[category]);
    const shade = cell && cell.score !== null ? scoreClass(cell.score) : null;
    const colour = shade === null ? (cell ? "url(#hatch)" : "#fff") : data.colours[shade];
    const shape = svg("path", { d, fill: colour });
    shape.classList.toggle("tile", label !== "");
    shape.classList.toggle("blank", shade === null);
    shape.classList.toggle("hot", Boolean(cell?.hot));
    if (cell) cellOf.set(shape, cell);
    (cell?.hot ? hot : plain).push(shape);
    if (!label) continue;
    const ink = !cell ? "#9aa6b3" : shade === data.colours.length - 1 ? "#fff" : "currentColor";
    labels.push(tileLabel(d, label, ink));
  }
  const pitch = Math.max(...data.map.size) / 100;
  const tile = { id: "hatch", width: pitch, height: pitch, patternUnits: "userSpaceOnUse" };
  const stripe = svg("rect", { width: pitch / 4, height: pitch, fill: "#c5ced8" });
  const hatch = svg("pattern", { ...tile, patternTransform: "rotate(45)" }, stripe);
  byId("map").replaceChildren(mapFrame("Map of scores", [hatch, ...plain, ...hot, ...labels]));
}

function showPeriod(time) {
  if (!(time in data.slices)) return;
  Object.assign(view, { time, rows: readSlice(time), shown: pageOfRows });
  const found = data.slices[time].hot.length;
  const alarm = `Alarm in ${data.times[time]}, with ${amount(found)} hot-spot${found === 1 ? "" : "s"}.`;
  byId("period-status").textContent = data.alarms.includes(time) ? alarm : `No alarm in ${data.times[time]}.`;
  byId("period").value = time;
  byId("earlier").disabled = time === periods[0];
  byId("later").disabled = time === periods.at(-1);
  drawHeatMap();
  if (data.map) drawMap();
}

function drawScale() {
  const edges = data.edges.map((edge) => String(edge).replace("-", "−"));
  const entry = (attributes, name) => html("span", {}, html("i", attributes), name);
  const classes = data.colours.map((colour, index) => {
    const [low, high] = [edges[index - 1], edges[index]];
    const name = !low ? `below ${high}` : !high ? `above ${low}` : `${low} to ${high}`;
    return entry({ class: "key", style: `background: ${colour}` }, name);
  });
  byId("scale").append(...classes, entry({ class: "key missing" }, "no count"));
  const marked = entry({ class: "key marked" }, data.map ? "hot-spot (outlined on the map)" : "hot-spot");
  if (periods.some((time) => data.slices[time].hot.length)) byId("scale").append(marked);
}

function setUpPlaces() {
  const alarms = new Set(data.alarms);
  for (const time of periods) {
    byId("period").add(new Option(data.times[time] + (alarms.has(time) ? " – alarm" : ""), time));
  }
  const move = (step) => () => showPeriod(periods[periods.indexOf(view.time) + step]);
  byId("period").addEventListener("change", (event) => showPeriod(Number(event.target.value)));
  byId("earlier").addEventListener("click", move(-1));
  byId("later").addEventListener("click", move(1));
  byId("find").addEventListener("input", drawHeatMap);
  byId("more-places").addEventListener("click", () => {
    view.shown += 3 * pageOfRows;
    drawHeatMap();
  });
  for (const figure of [byId("heat"), byId("map")].filter(Boolean)) {
    tooltip(figure, ({ target }) => cellOf.has(target) && describeCell(cellOf.get(target)));
    // A touch shows the tooltip; leaving for the series would hide it.
    figure.addEventListener("click", ({ target, pointerType }) => {
      const key = cellOf.get(target)?.key;
      if (key in data.series && byId("series") && pointerType !== "touch") chooseSeries(key);
    });
  }
  if (data.map) {
    byId("category").add(new Option("Most unusual category", ""));
    data.categories.forEach((name, index) => byId("category").add(new Option(name, index)));
    byId("category").addEventListener("change", drawMap);
  }
  drawScale();
  showPeriod(data.period);
}

setUpPlaces();
