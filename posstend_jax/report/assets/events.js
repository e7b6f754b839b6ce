// The chosen event: its total against its expected count, and its outline on the map.

function plotEvent(event) {
  const byTime = (values) => [...Array(event.first).fill(null), ...values];
  const [observed, expected] = [event.observed, event.expected].map(byTime);
  showTimePlot(byId("event-plot"), {
    name: `Observed against expected. ${event.title}`,
    times: range(event.first, observed.length),
    values: observed,
    expected,
    span: event.span,
    marks: [event.peak],
    axis: linearAxis(1.06 * largest([...observed, ...expected])),
    tip: (time) =>
      observed[time] === null ? "No count" : `${amount(observed[time])} observed, ${amount(expected[time])} expected`,
    onPick: (time) => showPeriod(time),
  });
}

function outlineEvent(event) {
  const members = new Set(event.locations);
  const [others, outlined, labels] = [[], svg("g"), []];
  for (const [d, location, label] of data.map.shapes) {
    const member = event.locations ? members.has(location) : location !== null;
    const shape = svg("path", { d, class: member ? "member" : label ? "tile" : "" });
    if (location in data.locations) shape.dataset.name = data.locations[location];
    if (member) outlined.append(shape);
    else others.push(shape);
    if (label) labels.push(tileLabel(d, label, member ? "currentColor" : "var(--muted)"));
  }
  const root = mapFrame(`Map. ${event.title}`, [...others, outlined, ...labels]);
  byId("event-map").replaceChildren(root);
  // A ring leads the eye to an event that is a speck on the map.
  const { x, y, width, height } = outlined.getBBox();
  const r = Math.max(...data.map.size) / 20;
  if (width && Math.max(width, height) < r) root.append(svg("circle", { cx: x + width / 2, cy: y + height / 2, r }));
}

function showEvent(row) {
  const event = data.events[row.dataset.event];
  byId("event").hidden = false;
  byId("event-title").textContent = event.title;
  byId("event-story").textContent = event.story;
  plotEvent(event);
  if (data.map) outlineEvent(event);
  return event;
}

function setUpEvents() {
  onChoice([...byId("events").querySelectorAll("table")], (row) => {
    showAfresh(showEvent(row).peak);
    byId("event").scrollIntoView({ block: byId("event").offsetHeight > innerHeight ? "start" : "nearest" });
  });
  const first = byId("events").querySelector(`tr[data-event="${data.event}"]`);
  markChosen(first);
  const scroller = first.closest(".scroll");
  const below = first.getBoundingClientRect().bottom - scroller.getBoundingClientRect().bottom;
  if (below > 0) scroller.scrollTop = below + first.offsetHeight / 2;
  showEvent(first);
  stepByKeys(byId("event-plot"));
  const map = byId("event-map");
  if (map) tooltip(map, (event) => shapeAt(map, event)?.dataset.name);
}

if (byId("events")) setUpEvents();
