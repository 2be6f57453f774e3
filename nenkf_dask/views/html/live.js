// The live page asks the scheduler for its state every second. It keeps no connection, so it has none to restore.

import { clearFigures, showFigures } from "./live_figures.js";
import { linkTo, reveal, showJobs } from "./live_table.js";
import { deselect, isSelected, setPieces, setText } from "./live_text.js";

const POLL_MILLISECONDS = 1000;
const EAGER_MILLISECONDS = 300; // while the shown job has no results yet
const PATIENCE_MILLISECONDS = 15_000;
const NOTICE_MILLISECONDS = 10_000;

const byId = (id) => document.getElementById(id);
const nameInAddress = () => new URLSearchParams(location.search).get("job");
const priorityField = byId("controls").elements.priority;

// A new record is made for each job that is shown, so a reply that was meant for an earlier one can be told apart.
let shown = { name: null };
let latestPoll = 0;
let pollTimer;
let noticeTimer;
let lastContact = new Date();

/** Ask one of the page's own addresses. A refusal is thrown, with the server's sentence as its message. */
async function ask(path, name, options = {}) {
  const response = await fetch(`nenkf/${path}${name === null ? "" : linkTo(name)}`, options);
  if (!response.ok) {
    throw new Error(await response.text());
  }
  return response;
}

function notify(text) {
  byId("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId("notice").replaceChildren(), NOTICE_MILLISECONDS);
}

/** Send a change, and say what came of it. */
async function send(path, name, fields, success) {
  try {
    const { xsrf } = await (await ask("xsrf", null)).json();
    await ask(path, name, { method: "POST", body: new URLSearchParams({ ...fields, _xsrf: xsrf }) });
    notify(success);
  } catch (error) {
    notify(error.message);
  }
  poll();
}

async function poll() {
  clearTimeout(pollTimer);
  const thisPoll = ++latestPoll;
  let state = null;
  try {
    state = await (await ask("state", shown.name, { signal: AbortSignal.timeout(PATIENCE_MILLISECONDS) })).json();
    lastContact = new Date();
  } catch {
    // The banner below says so.
  }
  if (thisPoll !== latestPoll) {
    return;
  }
  if (!document.hidden) {
    pollTimer = setTimeout(poll, state?.job && !state.job.version ? EAGER_MILLISECONDS : POLL_MILLISECONDS);
  }
  const banner = `Disconnected. This is how things stood at ${lastContact.toLocaleTimeString()}. The page keeps trying.`;
  setText(byId("connection"), state ? "" : banner);
  document.body.classList.toggle("disconnected", !state);
  if (state) {
    showState(state);
  }
}

function showState(state) {
  const isFirst = !byId("count").textContent;
  byId("unlock").hidden = !state.has_service || state.is_admitted;
  byId("jobs").classList.toggle("of-service", state.has_service);
  showJobs(state.jobs, shown.name);
  if (isFirst) {
    reveal(shown.name);
  }
  const name = nameInAddress() ?? jobToFollow(state.jobs);
  if (name !== shown.name) {
    choose(name);
  } else if (state.job) {
    showJob(state.job, state.is_admitted);
  } else if (name !== null) {
    empty(name, "There is no such job. Its store may have been deleted.");
  }
}

/** Until the reader chooses a job, the page stays with one that is under way, or else shows the newest. */
function jobToFollow(jobs) {
  const current = jobs.find((job) => job.name === shown.name);
  if (["running", "waiting"].includes(current?.state)) {
    return current.name;
  }
  return (jobs.findLast((job) => job.state === "running") ?? current ?? jobs.at(-1))?.name ?? null;
}

/** Remove all that is shown of a job, so that none of it can stand under another's name. */
function empty(name, placeholder) {
  if (shown.name !== name || shown.hasContent) {
    deselect(byId("job"));
    shown = { name };
    setPieces(Object.fromEntries([...document.querySelectorAll(".piece")].map((piece) => [piece.id, ""])));
    clearFigures();
  }
  document.title = name === null ? "nenkf" : `${name} · nenkf`;
  byId("job").hidden = name === null;
  byId("downloads").hidden = true;
  byId("controls").hidden = true;
  byId("name").href = linkTo(name);
  setText(byId("name"), name ?? "");
  setText(byId("placeholder"), placeholder);
  for (const link of byId("downloads").children) {
    link.href = `nenkf/download.${link.dataset.file}${linkTo(name)}`;
  }
}

function choose(name) {
  if (name !== shown.name) {
    empty(name, "Waiting for the results.");
    showJobs(undefined, name);
  }
  poll();
}

function showJob(job, isAdmitted) {
  const mayControl = isAdmitted && job.is_of_service;
  byId("downloads").hidden = !job.is_readable;
  byId("store").hidden = !mayControl;
  byId("controls").hidden = !(mayControl && job.is_active);
  if (shown.priority !== job.priority) {
    shown.priority = job.priority;
    priorityField.value = job.priority;
  }
  shown.hasContent = true;
  setPieces(job.pieces);
  setText(byId("placeholder"), shown.version ? "" : "Waiting for the results.");
  if (job.version && job.version !== shown.version && !shown.isLoading) {
    loadResults(shown);
  }
}

/** The answer and the figures are of one moment, so all of them wait while the reader selects text or drags a plot. */
async function loadResults(record) {
  const parts = ["answer", "failures", "figures", "experiment"].map(byId);
  const isInUse = () => record.version && parts.some((part) => isSelected(part) || part.matches(":active"));
  if (isInUse()) {
    return;
  }
  record.isLoading = true;
  try {
    const signal = AbortSignal.timeout(4 * PATIENCE_MILLISECONDS);
    const results = await ask("results", record.name, { signal }).then((response) => response.json()).catch(() => null);
    if (results && record === shown && !isInUse()) {
      record.version = results.version;
      setText(byId("placeholder"), "");
      setPieces(results.pieces);
      await showFigures(results.figures);
    }
  } finally {
    record.isLoading = false;
  }
}

function unlock(token) {
  send("token", null, { token }, "Unlocked. You can now download stores, cancel jobs and change priorities.");
}

/** The token follows a #, so that no proxy logs it. It leaves the address bar before anyone copies a link from there. */
function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token !== null) {
    history.replaceState(null, "", location.pathname + location.search);
    unlock(token);
  }
}

byId("jobs").addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    history.pushState(null, "", link.href);
    choose(nameInAddress());
  }
});
// Once the reader works with a job that the page had chosen, the page must not move on to another.
for (const type of ["pointerdown", "focusin"]) {
  byId("job").addEventListener(type, () => history.replaceState(null, "", linkTo(shown.name)));
}
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  unlock(event.target.elements.token.value.split("token=").at(-1)); // The whole link will do too.
  event.target.reset();
});
byId("controls").addEventListener("submit", (event) => {
  event.preventDefault();
  const priority = priorityField.value;
  send("priority", shown.name, { priority }, `The priority of ${shown.name} is now ${priority}.`);
});
byId("cancel").addEventListener("click", () => {
  if (confirm(`Cancel ${shown.name}? Its store keeps what is finished.`)) {
    send("cancel", shown.name, {}, `Cancelled ${shown.name}.`);
  }
});
addEventListener("popstate", () => choose(nameInAddress() ?? shown.name));
addEventListener("hashchange", takeTokenFromAddress);
document.addEventListener("visibilitychange", poll);

takeTokenFromAddress();
choose(nameInAddress());
