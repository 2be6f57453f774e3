// The table of jobs. Each job keeps its row for good, and only the cells that have changed are written.

import { add, isSelected, setText } from "./live_text.js";

const STATES = ["running", "waiting", "failed", "stopped", "cancelled", "finished"];
const NUMBERS = new Intl.NumberFormat("en");
const DATES = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" });
const WORDS = new Intl.Collator(undefined, { numeric: true });

const count = (number) => (number === null ? "" : NUMBERS.format(number));
const percent = (job) => `${Math.floor(100 * job.fraction + 1e-6)}%`;

// A column sorts by the field `key` of a job, unless it has a `rank`.
const COLUMNS = [
  { key: "name", title: "Job", text: (job) => job.name },
  {
    key: "state",
    title: "State",
    text: (job) => (job.place ? `${job.state}, place ${job.place}` : job.state),
    rank: (job) => `${STATES.indexOf(job.state)} ${job.place ?? 0}`,
  },
  { key: "fraction", title: "Progress", text: (job) => (job.state === "failed" ? "" : percent(job)) },
  { key: "ended", title: "Runs", text: (job) => `${count(job.ended)} of ${count(job.runs)}` },
  { key: "rate", title: "Filter cycles/s", text: (job) => count(job.rate) },
  { key: "seconds_left", title: "Time left", text: (job) => job.time_left },
  { key: "diverged", title: "Diverged", text: (job) => count(job.diverged) },
  { key: "failed", title: "Failed", text: (job) => count(job.failed) },
  { key: "priority", title: "Priority", text: (job) => count(job.priority) },
  { key: "submitted", title: "Submitted", text: (job) => DATES.format(1000 * job.submitted) },
  { key: "message", title: "Message", text: (job) => job.message },
];

const box = document.getElementById("jobs");
const body = box.querySelector("tbody");
const search = document.getElementById("search");
const stateFilter = document.getElementById("state");

const rows = new Map(); // by the job's name
const order = { column: COLUMNS.find((column) => column.key === "submitted"), sign: -1 };
let jobs = null; // until the scheduler has answered
let chosen = null;

export const linkTo = (name) => `?job=${encodeURIComponent(name)}`;

/** Show these jobs, and mark the one that has this name. */
export function showJobs(newJobs = jobs, newChosen = chosen) {
  jobs = newJobs;
  chosen = newChosen;
  if (jobs === null) {
    return;
  }
  const names = new Set(jobs.map((job) => job.name));
  for (const [name, { row }] of rows) {
    if (!names.has(name)) {
      row.remove();
      rows.delete(name);
    }
  }
  arrange(jobs.toSorted(compare).map(rowOf));
  const links = visibleLinks();
  // The table is one stop for the Tab key, and the arrow keys move within it.
  const stop = links.find((link) => link === document.activeElement) ?? links.find((link) => link.ariaCurrent) ?? links[0];
  for (const link of links) {
    link.tabIndex = link === stop ? 0 : -1;
  }
  const total = `${count(links.length)} of ${count(jobs.length)} jobs`;
  setText(document.getElementById("count"), jobs.length ? total : "No job has run on this scheduler yet.");
}

/** Scroll the table, and not the page, to a job's row. */
export function reveal(name) {
  box.scrollTop = (rows.get(name)?.row.offsetTop ?? 0) - box.clientHeight / 2;
}

function visibleLinks() {
  return [...body.querySelectorAll("tr:not([hidden]) a")];
}

/** Order two jobs. A job without a value in the column comes last, whichever way the column is sorted. */
function compare(first, second) {
  const rank = order.column.rank ?? ((job) => job[order.column.key]);
  const a = rank(first);
  const b = rank(second);
  if (a === null || b === null) {
    return (a === null) - (b === null);
  }
  return order.sign * (typeof a === "string" ? WORDS.compare(a, b) : a - b);
}

function matches(job) {
  const text = `${job.name} ${job.state} ${job.message}`.toLowerCase();
  const words = search.value.toLowerCase().split(/\s+/);
  return words.every((word) => text.includes(word)) && ["", job.state].includes(stateFilter.value);
}

/** Return a job's row, brought up to date. */
function rowOf(job) {
  if (!rows.has(job.name)) {
    const row = add(body, "tr");
    const cells = COLUMNS.map(({ key }) => add(add(row, "td", key), key === "name" ? "a" : "span"));
    cells[0].href = linkTo(job.name);
    rows.set(job.name, { row, cells });
  }
  const record = rows.get(job.name);
  const { row, cells } = record;
  const content = JSON.stringify(job);
  if (record.content !== content) {
    COLUMNS.forEach((column, i) => setText(cells[i], column.text(job)));
    row.style.setProperty("--done", percent(job));
    row.dataset.state = job.state;
    record.content = isSelected(row) ? null : content; // A selected cell has kept its text, and is written later.
  }
  cells[0].ariaCurrent = job.name === chosen ? "true" : null;
  row.classList.toggle("chosen", job.name === chosen);
  row.toggleAttribute("hidden", !matches(job));
  return row;
}

/** Put the rows in this order. A row that moves loses its focus and selection, so the others move around such a one. */
function arrange(wanted) {
  const isInUse = (row) => row.contains(document.activeElement) || isSelected(row);
  let next = body.firstElementChild;
  for (const row of wanted) {
    if (row === next || (isInUse(row) && next?.compareDocumentPosition(row) & Node.DOCUMENT_POSITION_FOLLOWING)) {
      next = row.nextElementSibling;
    } else {
      body.insertBefore(row, next);
    }
  }
}

function markOrder() {
  box.querySelectorAll("th").forEach((heading, i) => {
    const direction = order.sign > 0 ? "ascending" : "descending";
    heading.ariaSort = COLUMNS[i] === order.column ? direction : null;
  });
}

for (const column of COLUMNS) {
  const button = add(add(box.querySelector("thead tr"), "th", column.key), "button");
  button.textContent = column.title;
  button.addEventListener("click", () => {
    order.sign = order.column === column ? -order.sign : 1;
    order.column = column;
    markOrder();
    showJobs();
  });
}
markOrder();

search.addEventListener("input", () => showJobs());
stateFilter.addEventListener("change", () => showJobs());
search.addEventListener("keydown", (event) => {
  if (event.key === "ArrowDown") {
    event.preventDefault();
    visibleLinks()[0]?.focus();
  }
});
body.addEventListener("keydown", (event) => {
  const links = visibleLinks();
  const here = links.indexOf(event.target);
  const there = { ArrowDown: here + 1, ArrowUp: here - 1, Home: 0, End: links.length - 1 }[event.key];
  if (links[there]) {
    event.preventDefault();
    event.target.tabIndex = -1;
    links[there].tabIndex = 0;
    links[there].focus();
  }
});
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input")) {
    event.preventDefault();
    search.select();
    search.focus();
  }
});
