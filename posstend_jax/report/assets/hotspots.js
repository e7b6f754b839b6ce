// The sortable tables, and a plot of observed against expected for each series.

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  headings.forEach((heading, column) => {
    const text = heading.classList.contains("text");
    heading.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const ascending = before ? before === "descending" : !heading.classList.contains("number");
      const sign = ascending ? 1 : -1;
      const compare = (first, second) => {
        const [a, b] = [first.cells[column], second.cells[column]];
        if (text) return sign * collator.compare(a.textContent, b.textContent);
        const unknownLast = (a.dataset.value === "") - (b.dataset.value === "");
        return unknownLast || sign * (a.dataset.value - b.dataset.value);
      };
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      table.tBodies[0].append(...[...table.tBodies[0].rows].sort(compare));
    });
  });
}

// Call `chosen` with a row within `parent` that is clicked or entered, and mark it.
function onChoice(parent, chosen) {
  const choose = (event) => {
    const row = event.target.closest("tbody tr");
    if (!row || (event.type === "keydown" && event.key !== "Enter")) return;
    parent.querySelector("tr.chosen")?.classList.remove("chosen");
    row.classList.add("chosen");
    chosen(row);
  };
  parent.addEventListener("click", choose);
  parent.addEventListener("keydown", choose);
}

function filterHotspots() {
  const words = byId("filter").value.toLowerCase().split(/[\s,]+/);
  const rows = [...byId("hotspots").tBodies[0].rows];
  for (const row of rows) {
    const text = `${seriesName(row.dataset.series)} ${data.times[row.dataset.time]}`.toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
  byId("row-count").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
}

function addCard(key, chosen) {
  const series = data.series[key];
  const box = html("div", { class: "plot" });
  const caption = html("figcaption", { title: seriesName(key) }, seriesName(key));
  const card = html("figure", { class: chosen ? "chosen" : "" }, caption, box);
  byId("series")[chosen ? "prepend" : "append"](card);
  const edge = (sign) => (mean, time) =>
    mean === null || series.sd[time] === null ? null : Math.max(mean + sign * 2 * series.sd[time], 0);
  const band = { low: series.expected.map(edge(-1)), high: series.expected.map(edge(1)) };
  // A vague forecast has a wide band, which must not flatten the counts.
  const highest = largest([...series.count, ...series.expected]);
  const top = Math.min(Math.max(largest(band.high), 1.06 * highest), Math.max(1.3 * highest, 3));
  band.high = band.high.map((value) => (value === null ? null : Math.min(value, top)));
  showTimePlot(box, {
    name: `Observed against expected: ${seriesName(key)}`,
    times: range(0, data.times.length),
    values: series.count,
    marks: series.hot,
    expected: series.expected,
    band,
    axis: linearAxis(top),
    tip: (time) => describe(series, time),
    onPick: (time) => showPeriod(time),
  });
  return card;
}

function chooseSeries(key) {
  byId("series").querySelector(".chosen")?.remove();
  byId("absent").textContent = `This file has no room for the history of ${seriesName(key)}; see cells.csv.`;
  byId("absent").hidden = key in data.series;
  (key in data.series ? addCard(key, true) : byId("absent")).scrollIntoView({ block: "nearest" });
}

function setUpHotspots() {
  const waiting = data.leading.filter((key) => key in data.series);
  const addCards = (number) => {
    for (const key of waiting.splice(0, number)) addCard(key, false);
    byId("more-series").hidden = !waiting.length;
    byId("more-series").textContent = `Show more series (${amount(waiting.length)} left)`;
  };
  addCards(byId("series").clientWidth < 620 ? 3 : 6);
  byId("more-series").addEventListener("click", () => addCards(24));
  byId("filter")?.addEventListener("input", filterHotspots);

  onChoice(byId("hotspots"), (row) => {
    chooseSeries(row.dataset.series);
    showPeriod(Number(row.dataset.time));
  });
}

document.querySelectorAll("table.rows").forEach(makeSortable);
if (byId("hotspots")) setUpHotspots();
