// Change what an element shows, without disturbing the reader's selection, focus or opened parts.

const filledWith = new WeakMap();
let selectedRange = null;

// Each question to the selection makes the browser lay out the page, which is too slow to do for each cell of a table.
document.addEventListener("selectionchange", () => {
  selectedRange = getSelection().isCollapsed ? null : getSelection().getRangeAt(0);
});

/** Tell whether the reader has selected any of an element's text. */
export function isSelected(element) {
  return selectedRange?.intersectsNode(element) ?? false;
}

/** End the reader's selection, if it holds any of an element's text. */
export function deselect(element) {
  if (isSelected(element)) {
    getSelection().removeAllRanges();
    selectedRange = null;
  }
}

/** Show a text as it is. Selected text stays until the reader lets go of it. */
export function setText(element, text) {
  if (element.textContent !== text && !isSelected(element)) {
    element.textContent = text;
  }
}

/** Fill the elements that have these ids with HTML, in which the server has escaped whatever a user wrote. */
export function setPieces(pieces) {
  for (const [id, html] of Object.entries(pieces)) {
    const element = document.getElementById(id);
    if (filledWith.get(element) === html || isSelected(element)) {
      continue;
    }
    const earlier = [...element.querySelectorAll("details")];
    const focused = earlier.findIndex((details) => details.contains(document.activeElement));
    element.innerHTML = html;
    filledWith.set(element, html);
    element.querySelectorAll("details").forEach((details, i) => {
      details.open = earlier[i]?.open ?? false;
      if (i === focused) {
        details.querySelector("summary").focus({ preventScroll: true });
      }
    });
  }
}

/** Add an element to a parent, and return it. */
export function add(parent, tag, className = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.className = className;
  return element;
}
