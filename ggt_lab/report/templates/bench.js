"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const rowName = (row) => (row < 26 ? "" : "A") + String.fromCharCode(65 + (row % 26));
const wellName = ([row, column]) => rowName(row) + (column + 1);
// A shape is [rows, columns, positions], and a carrier's positions go by number.
const placeName = ([, columns, positions], well) => (positions ? String(well[0] * columns + well[1] + 1) : wellName(well));
const sourceName = (well) => placeName(data.source, well);
const poolName = (well) => placeName(data.destination, well);
const last = data.steps.length;
const SVG = document.createRange().createContextualFragment("<svg></svg>").firstChild.namespaceURI;

// The place is kept twice: some browsers give local files no store, and the address survives a reload anyway.
let saved = {};
try { saved = JSON.parse(localStorage.getItem(data.key)) ?? {}; } catch { /* the address will do */ }
let at = Math.min(saved.at ?? (parseInt(location.hash.slice(1), 10) || 0), last);
const done = new Set(saved.done ?? Array(at).keys());

function draw(parent, tag, attributes, text = "") {
  const child = parent.appendChild(document.createElementNS(SVG, tag));
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return child;
}

function plate(caption, shape, lit, used, marks = new Map()) {
  const [rows, columns, positions] = shape;
  const figure = byId("plates").appendChild(document.createElement("figure"));
  figure.appendChild(document.createElement("figcaption")).textContent = caption;
  const svg = draw(figure, "svg", { viewBox: `0 0 ${22 * columns + 18} ${22 * rows + 16}` });
  for (let column = 0; column < columns && !positions; column++) draw(svg, "text", { x: 27 + 22 * column, y: 6 }, column + 1);
  for (let row = 0; row < rows; row++) {
    draw(svg, "text", { x: 6, y: 25 + 22 * row }, positions ? row * columns + 1 : rowName(row));
    for (let column = 0; column < columns && row * columns + column < (positions ?? Infinity); column++) {
      const name = placeName(shape, [row, column]), kind = lit.includes(name) ? "lit" : used.has(name) ? "used" : "";
      const well = draw(svg, "g", { class: kind, transform: `translate(${27 + 22 * column} ${25 + 22 * row})` });
      draw(well, "circle", { r: 8.5 });
      if (kind === "lit" || marks.has(name)) draw(well, "text", {}, marks.get(name) ?? name);
    }
  }
}

// A sample's destination wells, by the plate's index.
function destinations(pools) {
  const plates = new Map();
  for (const pool of pools) {
    const index = Math.floor(pool / data.wells.length);
    plates.set(index, [...(plates.get(index) ?? []), poolName(data.wells[pool % data.wells.length])]);
  }
  return [...plates];
}

// A small pool takes a larger transfer, which stands beside its well.
function amount(index, name) {
  const volume = data.larger[index * data.wells.length + data.wells.findIndex((well) => poolName(well) === name)];
  return volume ? `${name}\u00a0(${volume}\u00a0µL)` : name;
}

function show() {
  try { localStorage.setItem(data.key, JSON.stringify({ at, done: [...done] })); } catch { /* the address will do */ }
  history.replaceState(null, "", `#${at}`);
  Object.assign(byId("progress"), { max: last, value: done.size });
  byId("count").textContent = `${at < last ? `Sample ${at + 1} of ${last}. ` : ""}${done.size} done.`;
  byId("plates").replaceChildren();
  byId("next").textContent = at < last ? "Done, next →" : done.size < last ? "Go to the first one skipped" : "Finished";
  if (at === last) {
    byId("sample").textContent = done.size === last ? "✓ All samples done" : `${last - done.size} skipped`;
    byId("route").textContent = done.size === last && data.controls.length ? "Add the controls, then test the plates." : "";
    return;
  }
  const [id, source, well, pools] = data.steps[at], targets = destinations(pools);
  byId("sample").textContent = id + (done.has(at) ? " (✓ already done)" : "");
  byId("route").textContent = `${source} ${sourceName(well)} → ${targets.map(([index, wells]) => `${data.plates[index]} ${wells.map((name) => amount(index, name)).join(", ")}`).join("; ")}`;
  const neighbours = new Set(data.steps.filter((step) => step[1] === source).map((step) => sourceName(step[2])));
  plate(`From ${source}`, data.source, [sourceName(well)], neighbours);
  const controls = new Map(data.controls.map(([place, kind]) => [poolName(place), kind === "positive" ? "C+" : "C−"]));
  for (const [index, wells] of targets) {
    const filled = new Set(data.wells.slice(0, data.pools - index * data.wells.length).map(poolName));
    plate(`To ${data.plates[index]}`, data.destination, wells, filled, controls);
  }
}

function go(to) {
  at = Math.max(0, Math.min(to, last));
  byId("stop").open = false;
  show();
}

// The warning covers the page, and no well stays lit behind it.
function stop(note) {
  byId("plates").replaceChildren();
  byId("sample").textContent = byId("route").textContent = "";
  byId("note").textContent = note;
  byId("stop").open = true;
}

function next() {
  if (at < last) {
    done.add(at);
    go(at + 1);
  } else if (done.size < last) go(data.steps.findIndex((_, step) => !done.has(step)));
}

function jump(text) {
  const exact = data.steps.findIndex(([id]) => id === text);
  const alike = [...data.steps.keys()].filter((step) => data.steps[step][0].toLowerCase() === text.toLowerCase());
  if (exact >= 0 || alike.length === 1) go(exact >= 0 ? exact : alike[0]);
  else if (data.plates.some((label) => label.toLowerCase() === text.toLowerCase())) go(at);
  else stop(alike.length ? `${text} could be any of ${alike.length} samples.` : `${text} is not in this round.`);
}

// A scanner types the id and then Enter, wherever the focus is.
document.addEventListener("keydown", (event) => {
  const scan = byId("scan"), typed = scan.value.trim();
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (typed && (event.key === "Enter" || event.key === "Tab")) {
    scan.value = "";
    jump(typed);
  } else if (!typed && byId("stop").open && ["Enter", "Tab", " ", "ArrowLeft", "ArrowRight", "Escape"].includes(event.key)) {
    // A scanner may send a second Enter, which must not take the warning away.
    if (event.key === "Escape") go(at);
  } else if (!typed && event.key === "ArrowLeft") go(at - 1);
  else if (!typed && ["Enter", " ", "ArrowRight"].includes(event.key)) {
    if (event.target === byId("back") && event.key !== "ArrowRight") return;
    if (!event.repeat) next();
  } else {
    if (event.key.length === 1) scan.focus({ preventScroll: true });
    return;
  }
  event.preventDefault();
});
byId("next").addEventListener("click", next);
byId("dismiss").addEventListener("click", (event) => {
  event.target.blur();
  go(at);
});
byId("plates").addEventListener("click", next);
byId("back").addEventListener("click", (event) => {
  if (event.detail) event.target.blur();
  go(at - 1);
});

const checklist = byId("checklist").tBodies[0];
for (const [id, source, well, pools] of data.steps) {
  const row = checklist.appendChild(document.createElement("tr"));
  const to = destinations(pools).map(([index, wells]) => `${data.plates[index]}: ${wells.map((name) => `☐\u00a0${amount(index, name)}`).join(" \u2002")}`).join("; ");
  for (const text of ["☐", id, `${source} ${sourceName(well)}`, to]) row.insertCell().textContent = text;
}
show();
