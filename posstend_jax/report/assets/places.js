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

function describeScore({ score, hot }) {
  const size = Math.abs(score) === 15 ? "beyond" : "about";
  const words = score === null ? "No count" : `Score ${size} ${score}`;
  return `${words}${hot ? "\nHot-spot" : ""}`;
}

function describeCell(cell) {
  const series = data.series[cell.key];
  return `${seriesName(cell.key)}\n${series ? describe(series, view.time) : describeScore(cell)}`;
}

const cellOf = new WeakMap();

function drawHeatMap() {
  const matches = search(byId("find").value, Object.values(data.locations));
  const rows = [...view.rows]
    .filter(([location]) => matches(data.locations[location]))
    .map(([location, cells]) => ({ location, cells, rank: rank(strongest(cells)) }))
    .sort((a, b) => b.rank - a.rank);
  const label = (scope, name) => html("th", { scope }, html("span", { title: name }, name));
  const square = (cell) => {
    const node = html("td", { "aria-label": describeScore(cell) });
    node.classList.toggle("hot", cell.hot);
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
    html("thead", {}, html("tr", {}, html("td"), ...headings)),
    html("tbody", {}, ...rows.slice(0, view.shown).map(line)),
  );
  byId("more-places").hidden = rows.length <= view.shown;
  byId("more-places").textContent = `Show more locations (${amount(rows.length - view.shown)} left)`;
  byId("places-left").textContent = rows.length > view.shown ? `The first ${amount(view.shown)} of ${amount(rows.length)} locations.` : "";
  byId("heat-note").textContent = rows.length ? hiddenHotspots(rows.flatMap((row) => row.cells), "search") : "No location matches.";
}

// Say so when a control leaves out hot-spots that the period's sentence counts.
function hiddenHotspots(shown, control) {
  const hidden = data.slices[view.time].hot.length - shown.filter((cell) => cell.hot).length;
  return hidden ? `This ${control} hides ${counted(hidden, "hot-spot")}.` : "";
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
  const chosen = [...view.rows.values()].flatMap((cells) => (category === "" ? cells : [cells[category]]));
  byId("map-note").textContent = hiddenHotspots(chosen, "choice of category");
}

function showPeriod(time) {
  const held = time in data.slices;
  byId("period-absent").hidden = held || time < data.baseline;
  byId("period-absent").textContent = `This file has no room for the scores of ${data.times[time]}; see cells.csv.`;
  if (!held) return;
  Object.assign(view, { time, rows: readSlice(time), shown: pageOfRows });
  const found = data.slices[time].hot.length;
  const alarm = `Alarm ${inPeriod(time)}, with ${counted(found, "hot-spot")}.`;
  const widespread = data.widespread.includes(time);
  const local = data.alarms.includes(time) ? alarm : `No ${widespread ? "local " : ""}alarm ${inPeriod(time)}.`;
  byId("period-status").textContent = local + (widespread ? " The totals alarmed, and scores leave out what all locations share." : "");
  byId("period").value = time;
  // A button that was disabled outright would drop the keyboard's place.
  byId("earlier").setAttribute("aria-disabled", time === periods[0]);
  byId("later").setAttribute("aria-disabled", time === periods.at(-1));
  redraw();
}

function redraw() {
  showCell(null);
  drawHeatMap();
  byId("heat-scroll").scrollTop = 0;
  if (data.map) drawMap();
}

// Show the whole of a period, whatever category and search were left from before.
function showAfresh(time) {
  byId("find").value = "";
  if (data.map) byId("category").value = "";
  if (!(time in data.slices)) redraw();
  showPeriod(time);
}

// Name a chosen cell, and offer its history.
function showCell(cell) {
  view.cell = cell;
  byId("cell").hidden = !cell;
  if (cell) byId("cell-text").textContent = describeCell(cell);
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
  const alarms = new Set([...data.alarms, ...data.widespread]);
  for (const time of periods) {
    byId("period").add(new Option(data.times[time] + (alarms.has(time) ? " – alarm" : ""), time));
  }
  const move = (step) => () => showPeriod(periods[periods.indexOf(view.time) + step] ?? view.time);
  byId("period").addEventListener("change", (event) => showPeriod(Number(event.target.value)));
  byId("earlier").addEventListener("click", move(-1));
  byId("later").addEventListener("click", move(1));
  byId("find").addEventListener("input", () => {
    drawHeatMap();
    byId("heat-scroll").scrollTop = 0;
  });
  byId("more-places").addEventListener("click", () => {
    view.shown += 3 * pageOfRows;
    drawHeatMap();
  });
  for (const figure of [byId("heat"), byId("map")].filter(Boolean)) {
    const cellAt = (event) => cellOf.get(figure.id === "map" ? shapeAt(figure, event) : event.target);
    tooltip(figure, (event) => {
      const cell = cellAt(event);
      return cell && describeCell(cell);
    });
    figure.addEventListener("click", (event) => showCell(cellAt(event)));
  }
  byId("cell-history").addEventListener("click", () => {
    const shown = chooseSeries(view.cell.key);
    shown.querySelector(".plot")?.focus({ preventScroll: true });
    shown.scrollIntoView({ block: "center" });
  });
  if (data.map) {
    byId("category").add(new Option("Most unusual category", ""));
    data.categories.forEach((name, index) => byId("category").add(new Option(name, index)));
    byId("category").addEventListener("change", drawMap);
  }
  drawScale();
  showPeriod(data.period);
}

setUpPlaces();
