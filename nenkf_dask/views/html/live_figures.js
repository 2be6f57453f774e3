// A job's figures. A chart that has changed is drawn anew, so it cannot differ from the same chart in a new tab.

import { add, setText } from "./live_text.js";

const gallery = document.getElementById("figures");
const drawn = new WeakMap(); // For a panel's element, this has its chart's title and version, and its Bokeh view.
let round = 0; // Each call from outside begins a new round, and ends the drawing of any earlier one.

// Each Bokeh plot listens for the browser's zoom and never stops, which would keep it in memory for good. So one
// listener does that for all the present plots, and no other is taken.
visualViewport.addEventListener("resize", () => {
  for (const view of Bokeh.index.roots.filter((view) => view.canvas?.resize())) {
    view.request_repaint();
  }
});
visualViewport.addEventListener = () => {};

export function clearFigures() {
  round += 1;
  trim(gallery, 0);
}

/** Show these figures in place of the present ones. */
export async function showFigures(figures) {
  const thisRound = ++round;
  trim(gallery, figures.length);
  for (const [i, figure] of figures.entries()) {
    const element = gallery.children[i] ?? newFigure();
    const [heading, panels, caption] = element.children;
    element.ariaLabel = figure.title;
    element.classList.toggle("multiple", figure.panels.length > 1);
    setText(heading, figure.title);
    setText(caption, figure.caption);
    trim(panels, figure.panels.length);
    for (const [j, panel] of figure.panels.entries()) {
      await draw(panels.children[j] ?? newPanel(panels), panel);
      if (round !== thisRound) {
        return;
      }
    }
  }
}

function newFigure() {
  const element = add(gallery, "figure");
  add(element, "h4");
  add(element, "div", "panels");
  add(element, "figcaption");
  return element;
}

function newPanel(panels) {
  const element = add(panels, "div", "panel");
  add(element, "p", "note");
  return element;
}

/** Draw a chart out of sight, and then put it in the place of the panel's earlier one. */
async function draw(element, panel) {
  if (drawn.get(element)?.version === panel.version) {
    return;
  }
  const holder = document.createElement("div");
  holder.className = "plot unfinished";
  element.prepend(holder);
  const [view] = await Bokeh.embed.embed_item(panel.plot, holder);
  await view.ready;
  if (!element.isConnected) {
    release(view);
    return;
  }
  const earlier = drawn.get(element);
  if (earlier?.title === panel.title) {
    keepReadersView(earlier.view.model, view.model);
  }
  if (earlier) {
    release(earlier.view);
    earlier.holder.remove();
  }
  holder.classList.remove("unfinished");
  setText(element.lastElementChild, panel.caption);
  drawn.set(element, { title: panel.title, version: panel.version, view, holder });
  await new Promise((resume) => setTimeout(resume)); // The page answers the reader between two plots.
}

/** Carry over the reader's zoom and tool, and the layers that were hidden by a click on the legend. */
function keepReadersView(earlier, plot) {
  for (const name of ["x_range", "y_range"]) {
    if (earlier[name].have_updated_interactively) {
      plot[name].have_updated_interactively = true;
      plot[name].setv({ start: earlier[name].start, end: earlier[name].end });
    }
  }
  const tool = earlier.toolbar.gestures.pan.active;
  plot.toolbar.tools.find((each) => each.type === tool?.type)?.setv({ active: true });
  if (earlier.renderers.length === plot.renderers.length) {
    plot.renderers.forEach((renderer, i) => renderer.setv({ visible: earlier.renderers[i].visible }));
  }
}

/** Remove all but so many of an element's children, and release their plots. */
function trim(parent, length) {
  for (const child of [...parent.children].slice(length)) {
    for (const panel of [child, ...child.querySelectorAll(".panel")]) {
      if (drawn.has(panel)) {
        release(drawn.get(panel).view);
      }
    }
    child.remove();
  }
}

/** Bokeh keeps every view and every document in lists of its own, until they are taken out. */
function release(view) {
  const bokehDocument = view.model.document;
  bokehDocument.views_manager.clear(); // Beside the plot's view, a document has one for its notifications.
  Bokeh.documents.splice(Bokeh.documents.indexOf(bokehDocument), 1);
}
