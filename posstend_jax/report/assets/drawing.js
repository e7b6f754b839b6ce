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

const counted = (number, noun) => `${amount(number)} ${noun}${number === 1 ? "" : "s"}`;
const inPeriod = (time) => data.preposition + data.times[time];
const collator = new Intl.Collator(undefined, { numeric: true });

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

const plainKey = (event) => !(event.altKey || event.ctrlKey || event.metaKey);
const chooses = (event) => plainKey(event) && ["Enter", " "].includes(event.key);

// Where a key leads from place `at` of `length`; null if it is not one that moves.
function moved(event, at, length, back, forward) {
  const places = { [back]: at - 1, [forward]: at + 1, PageUp: at - 10, PageDown: at + 10, Home: 0, End: length };
  return plainKey(event) && event.key in places ? Math.max(0, Math.min(places[event.key], length - 1)) : null;
}

let tipSubject = null;

// Show `words` about `node` beside a point of the window; with none, hide them.
function showTip(words, node, x, y) {
  const tip = byId("tip");
  tip.hidden = !words;
  tipSubject = words ? { node, box: node.getBoundingClientRect() } : null;
  if (!words) return;
  tip.textContent = words;
  tip.style.left = "0";
  const room = document.documentElement.clientWidth - tip.offsetWidth - 6;
  const above = y - tip.offsetHeight - 12;
  tip.style.left = `${Math.max(6, Math.min(x + 12, room))}px`;
  tip.style.top = `${above < 0 ? y + 20 : above}px`;
}

// Show text(event) beside the pointer while it is over `node`, and after a tap on it.
function tooltip(node, text) {
  const show = (event) => showTip(text(event), event.target, event.clientX, event.clientY);
  node.addEventListener("pointermove", show);
  node.addEventListener("pointerup", show);
  node.addEventListener("pointerleave", (event) => {
    if (event.pointerType !== "touch") showTip(null);
  });
}

// The tip goes when its subject scrolls away, but outlasts the last pixels of a swipe.
function onScroll() {
  if (!tipSubject) return;
  const { x, y } = tipSubject.node.getBoundingClientRect();
  if (Math.hypot(x - tipSubject.box.x, y - tipSubject.box.y) > 8) showTip(null);
}

document.addEventListener("scroll", onScroll, true);
document.addEventListener("pointerdown", () => showTip(null), true);
document.addEventListener("keydown", ({ key }) => key === "Escape" && showTip(null));
