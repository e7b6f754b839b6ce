// Lines over time, drawn at the size of their box so that text stays legible on any screen.

function linearAxis(top) {
  const power = 10 ** Math.floor(Math.log10(top / 5));
  const step = power * [1, 2, 5, 10].find((multiple) => 5 * multiple * power >= top);
  const ticks = range(0, Math.floor(top / step) + 1).map((index) => index * step);
  return { ticks, share: (value) => value / top };
}

// Linear up to `knee`, which takes the lowest third, and logarithmic above it.
function kneeAxis(knee, high) {
  const top = Math.ceil(Math.log10(high));
  const above = (value) => Math.log(value / knee) / Math.log(10 ** top / knee);
  const share = (value) => (value <= knee ? value / knee : 1 + 2 * above(value)) / 3;
  const powers = range(Math.ceil(Math.log10(knee)), top + 1);
  const stride = Math.ceil(powers.length / 5);
  const ticks = powers.filter((power) => (top - power) % stride === 0).map((power) => 10 ** power);
  return { ticks: [0, ...ticks], share };
}

// The unbroken runs of `times` in which `values` is known.
function runs(times, values) {
  const found = [];
  for (const time of times) {
    if (values[time] === null) continue;
    if (found.at(-1)?.at(-1) === time - 1) found.at(-1).push(time);
    else found.push([time]);
  }
  return found;
}

function drawTimeAxis(root, times, x, floor, width) {
  const labelWidth = 7 * Math.max(...[times[0], times.at(-1)].map((t) => data.times[t].length));
  const stride = Math.ceil((1.5 * labelWidth + 10) / (x(1) - x(0)));
  for (const time of times.filter((t) => (times.at(-1) - t) % stride === 0)) {
    const middle = Math.max(labelWidth / 2, Math.min(x(time), width - labelWidth / 2));
    root.append(
      svg("line", { class: "axis", x1: x(time), x2: x(time), y1: floor, y2: floor + 4 }),
      svg("text", { x: middle, y: floor + 17, "text-anchor": "middle" }, data.times[time]),
    );
  }
}

// plot: {name, times, values, marks, axis, tip, and optionally expected, band, span, final, limit, onPick}.
function drawTimePlot(box, plot) {
  const { times, values, axis, band } = plot;
  const [width, height] = [box.clientWidth, box.clientHeight];
  const [left, right, top, floor] = [42, width - 8, 10, height - 24];
  const pitch = Math.max(right - left, 1) / times.length;
  const x = (time) => left + (time - times[0] + 0.5) * pitch;
  const y = (value) => floor - axis.share(value) * (floor - top);
  const trace = (run, heights) => run.map((t) => `${x(t).toFixed(1)} ${y(heights[t]).toFixed(1)}`);
  const path = (kind, parts) => svg("path", { class: kind, d: parts.map((p) => `M${p}`).join("") });
  const line = (kind, heights) => path(kind, runs(times, heights).map((run) => trace(run, heights)));
  const level = (kind, at) => svg("line", { class: kind, x1: left, x2: right, y1: y(at), y2: y(at) });
  const dot = (kind, r) => (t) => svg("circle", { class: kind, cx: x(t), cy: y(values[t] ?? 0), r });

  const root = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": plot.name });
  const shaded = Math.max(data.baseline - times[0], 0) * pitch;
  root.append(svg("rect", { class: "baseline", x: left, y: top, width: shaded, height: floor - top }));
  if (plot.span) {
    const [start, end] = plot.span.map(x);
    root.append(svg("rect", { class: "span", x: start - pitch / 2, y: top, width: end - start + pitch, height: floor - top }));
  }
  if (data.incomplete !== null && data.incomplete <= times.at(-1)) {
    const start = x(Math.max(data.incomplete, times[0])) - pitch / 2;
    root.append(svg("rect", { class: "provisional", x: start, y: top, width: right - start, height: floor - top }));
  }
  for (const tick of axis.ticks) {
    const label = { x: left - 6, y: y(tick) + 4, "text-anchor": "end" };
    root.append(level(tick ? "grid" : "axis", tick), svg("text", label, compact.format(tick)));
  }
  drawTimeAxis(root, times, x, floor, width);
  const dense = pitch < 4 ? " dense" : "";
  if (band) {
    const outline = (run) => [...trace(run, band.high), ...trace(run, band.low).reverse()];
    root.append(path("band", runs(times, band.high).map(outline)));
  }
  if (plot.expected) root.append(line(`expected${dense}`, plot.expected));
  if (plot.final) {
    const [mean, low, high] = plot.final;
    const whisker = (time) => [...trace([time], low), ...trace([time], high)];
    const still = (time) => [...trace([time], values.map((value) => value ?? 0)), ...trace([time], mean)];
    const open = times.filter((time) => mean[time] !== null);
    root.append(path("still", open.map(still)), path("interval", open.map(whisker)));
    root.append(...open.map((t) => svg("circle", { class: "final", cx: x(t), cy: y(mean[t]), r: dense ? 1.8 : 3 })));
  }
  if (plot.limit !== undefined) root.append(level("limit", plot.limit));
  const known = runs(times, values);
  const dotted = (pitch >= 8 ? known : known.filter((run) => run.length === 1)).flat();
  const cursor = svg("line", { class: "cursor", y1: top, y2: floor, visibility: "hidden" });
  root.append(line(`line${dense}`, values), ...dotted.map(dot("point", dense ? 1.2 : 2.2)));
  root.append(...plot.marks.map(dot("mark", dense ? 3.5 : 5)), cursor);

  const timeAt = (event) => {
    const index = Math.floor((event.clientX - root.getBoundingClientRect().left - left) / pitch);
    return times[Math.max(0, Math.min(index, times.length - 1))];
  };
  const pointAt = (time) => {
    fill(cursor, { x1: x(time), x2: x(time), visibility: "visible" }, []);
    return `${data.times[time]}\n${plot.tip(time)}`;
  };
  plot.readOut = (time) => {
    const corner = root.getBoundingClientRect();
    showTip(pointAt(time), root, corner.left + x(time), corner.top + y(values[time] ?? 0));
  };
  tooltip(root, (event) => pointAt(timeAt(event)));
  root.addEventListener("pointerleave", () => cursor.setAttribute("visibility", "hidden"));
  root.addEventListener("click", (event) => plot.onPick?.(timeAt(event)));
  box.replaceChildren(root);
}

const plots = new WeakMap();
const resizes = new ResizeObserver((entries) => {
  for (const { target } of entries) if (target.isConnected) drawTimePlot(target, plots.get(target));
});

function showTimePlot(box, plot) {
  plots.set(box, plot);
  drawTimePlot(box, plot);
  resizes.observe(box);
}

// The arrow keys do what pointing does, from the last marked period, and Enter what a click does.
function stepByKeys(box) {
  box.tabIndex = 0;
  fill(box, { role: "group", "aria-label": "Plot. The left and right arrow keys read each period." }, []);
  box.addEventListener("keydown", (event) => {
    const plot = plots.get(box);
    const at = plot.times.indexOf(plot.reading ?? plot.marks.at(-1) ?? plot.times.at(-1));
    const to = chooses(event) ? at : moved(event, at, plot.times.length, "ArrowLeft", "ArrowRight");
    if (to === null) return;
    event.preventDefault();
    plot.reading = plot.times[to];
    plot.readOut(plot.reading);
    if (chooses(event)) plot.onPick?.(plot.reading);
  });
  box.addEventListener("blur", () => {
    if (plots.get(box).reading === undefined) return;
    showTip(null);
    box.querySelector(".cursor").setAttribute("visibility", "hidden");
  });
}

function showControlChart() {
  const high = data.cusum.reduce((a, b) => Math.max(a, b), data.limit);
  const logarithmic = data.limit > 0 && high > 12 * data.limit;
  byId("chart-scale").hidden = !logarithmic;
  showTimePlot(byId("chart"), {
    name: "Control chart",
    times: range(data.baseline, data.times.length),
    values: data.cusum,
    marks: data.alarms,
    limit: data.limit,
    axis: logarithmic ? kneeAxis(data.limit, high) : linearAxis(1.1 * high || 1),
    tip: (time) => `CUSUM ${amount(data.cusum[time])}${data.alarms.includes(time) ? "\nAlarm" : ""}`,
    onPick: (time) => showPeriod(time),
  });
}

showControlChart();
stepByKeys(byId("chart"));
