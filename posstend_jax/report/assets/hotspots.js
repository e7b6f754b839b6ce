// The list of hot-spots, and a plot of observed against expected for any series.

function filterHotspots() {
  const matches = search(byId("filter").value, [...Object.values(data.locations), ...data.categories, ...data.times]);
  const table = byId("hotspots");
  for (const row of table.tBodies[0].rows) {
    const [location, category] = row.dataset.series.split(",");
    row.hidden = !matches(data.locations[location], unnamed ? "" : data.categories[category], data.times[row.dataset.time]);
  }
  byId("row-count").textContent = `${shownRows(table).length} of ${table.tBodies[0].rows.length} rows`;
  backToTop(table);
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
  const final = series.final?.map((values) => [...Array(data.times.length - values.length).fill(null), ...values]);
  const highest = largest([...series.count, ...series.expected, ...(final?.[0] ?? [])]);
  const top = Math.min(Math.max(largest(band.high), 1.06 * highest), Math.max(1.3 * highest, 3));
  const withinPlot = (values) => values.map((value) => (value === null ? null : Math.min(value, top)));
  band.high = withinPlot(band.high);
  const stillToCome = (time) =>
    final && final[0][time] !== null ? `\nLikely to reach ${amount(final[0][time])} (${amount(final[1][time])} to ${amount(final[2][time])})` : "";
  // A small plot of a long history would leave no room for the provisional periods.
  const first = final && !chosen ? Math.max(data.times.length - Math.max(3 * series.final[0].length, 24), 0) : 0;
  showTimePlot(box, {
    final: final?.map(withinPlot),
    name: `Observed against expected: ${seriesName(key)}`,
    times: range(first, data.times.length),
    values: series.count,
    marks: series.hot.filter((time) => time >= first),
    expected: series.expected,
    band,
    axis: linearAxis(top),
    tip: (time) => describe(series, time) + stillToCome(time),
    onPick: (time) => showPeriod(time),
  });
  if (chosen) stepByKeys(box);
  return card;
}

// Draw a series first and large, and return what shows it.
function chooseSeries(key) {
  [byId("series-location").value, byId("series-category").value] = key.split(",");
  byId("series").querySelector(".chosen")?.remove();
  byId("absent").textContent = `This file has no room for the history of ${seriesName(key)}; see cells.csv.`;
  byId("absent").hidden = key in data.series;
  return key in data.series ? addCard(key, true) : byId("absent");
}

function setUpPicker() {
  const [location, category] = [byId("series-location"), byId("series-category")];
  for (const [select, names] of [[location, data.locations], [category, data.categories]]) {
    const sorted = Object.entries(names).sort((a, b) => collator.compare(a[1], b[1]));
    for (const [index, name] of sorted) select.add(new Option(name, index));
    select.addEventListener("change", () => {
      location.selectedIndex ||= 1;
      chooseSeries(`${location.value},${category.value}`);
    });
  }
}

function setUpSeries() {
  const waiting = data.leading.filter((key) => key in data.series);
  const addCards = (number) => {
    for (const key of waiting.splice(0, number)) addCard(key, false);
    byId("more-series").hidden = !waiting.length;
    byId("more-series").textContent = `Show more series (${amount(waiting.length)} left)`;
  };
  addCards(byId("series").clientWidth < 620 ? 3 : 6);
  byId("more-series").addEventListener("click", () => addCards(24));
  setUpPicker();
}

function setUpHotspots() {
  byId("filter")?.addEventListener("input", filterHotspots);
  onChoice([byId("hotspots")], (row) => {
    showAfresh(Number(row.dataset.time));
    chooseSeries(row.dataset.series).scrollIntoView({ block: "nearest" });
  });
}

setUpSeries();
if (byId("hotspots")) setUpHotspots();
