// Sorting tables and choosing their rows. Headings are one tab stop, and so are rows.

const shownRows = (table) => [...table.tBodies[0].rows].filter((row) => !row.hidden);

function setTabStop(parent, item) {
  for (const other of parent.querySelectorAll('[tabindex="0"]')) other.tabIndex = -1;
  if (item) item.tabIndex = 0;
}

// Make items() one tab stop, within which the keys `back` and `forward` move.
function roveAmong(parent, items, back, forward) {
  items().forEach((item, index) => (item.tabIndex = index ? -1 : 0));
  parent.addEventListener("focusin", ({ target }) => setTabStop(parent, target));
  parent.addEventListener("keydown", (event) => {
    const all = items();
    const to = moved(event, all.indexOf(event.target), all.length, back, forward);
    if (to === null) return;
    event.preventDefault();
    all[to].focus({ preventScroll: true });
    all[to].scrollIntoView({ block: "nearest", behavior: "instant" });
  });
}

// After sorting or filtering, the reader wants the first row.
function backToTop(table) {
  table.closest(".scroll").scrollTop = 0;
  if (table.matches('[role="grid"]')) setTabStop(table.tBodies[0], shownRows(table)[0]);
}

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  roveAmong(table.tHead, () => [...table.tHead.querySelectorAll("button")], "ArrowLeft", "ArrowRight");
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
      backToTop(table);
    });
  });
}

function markChosen(row) {
  for (const other of row.closest("section").querySelectorAll("tr.chosen")) {
    other.classList.remove("chosen");
    other.removeAttribute("aria-selected");
  }
  fill(row, { class: "chosen", "aria-selected": true }, []);
  setTabStop(row.parentNode, row);
}

// Call `chosen` with a row of these tables that is clicked, tapped, or given Enter or Space.
function onChoice(tables, chosen) {
  const choose = (event) => {
    const row = event.target.closest("tr");
    if (!row || (event.type === "keydown" && !chooses(event))) return;
    event.preventDefault();
    markChosen(row);
    chosen(row);
  };
  for (const table of tables) {
    table.setAttribute("role", "grid");
    table.closest(".scroll").tabIndex = -1; // Firefox would stop at it too.
    roveAmong(table.tBodies[0], () => shownRows(table), "ArrowUp", "ArrowDown");
    table.tBodies[0].addEventListener("click", choose);
    table.tBodies[0].addEventListener("keydown", choose);
  }
}

document.querySelectorAll("table.rows").forEach(makeSortable);
