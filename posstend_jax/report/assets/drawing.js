"use strict";
// What every figure uses. Labels reach the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const plain = new Intl.NumberFormat("en-US", { maximumFractionDigits: 2 });
const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const amount = (value) => (value === null ? "none" : plain.format(value));
const range = (start, stop) => Array.from({ length: stop - start }, (_, index) => start + index);
const largest = (values) => values.reduce((a, b) => Math.max(a, b), 1);

const unnamed = data.categories.length === 1 && data.categories[0] === "all";

function seriesName(key) {
  const [location, category] = key.split(",");
  return data.locations[location] + (unnamed ? "" : `, ${data.categories[category]}`);
}

function describe(series, time) {
  const count = series.count[time] === null ? "No count" : `${amount(series.count[time])} observed`;
  const score = series.score[time] === null ? "" : `\nScore ${amount(series.score[time])}`;
  const hot = series.hot.includes(time) ? "\nHot-spot" : "";
  return `${count}, ${amount(series.expected[time])} expected${score}${hot}`;
}

// Show text(event) beside the pointer while it is over `node`.
function tooltip(node, text) {
  const tip = byId("tip");
  const show = (event) => {
    const words = text(event);
    tip.hidden = !words;
    if (!words) return;
    tip.textContent = words;
    tip.style.left = "0";
    const room = document.documentElement.clientWidth - tip.offsetWidth - 6;
    const above = event.clientY - tip.offsetHeight - 12;
    tip.style.left = `${Math.max(6, Math.min(event.clientX + 12, room))}px`;
    tip.style.top = `${above < 0 ? event.clientY + 20 : above}px`;
  };
  node.addEventListener("pointermove", show);
  node.addEventListener("pointerup", show);
  node.addEventListener("pointerleave", (event) => {
    if (event.pointerType !== "touch") tip.hidden = true;
  });
}

for (const name of ["scroll", "pointerdown"]) {
  document.addEventListener(name, () => (byId("tip").hidden = true), true);
}
