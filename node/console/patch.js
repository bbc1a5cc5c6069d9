// Brings the page into line with freshly built elements by changing only what differs. So the focus, what
// has been typed, the selection and the scroll positions all outlast a poll.

const HANDLERS = ["onclick", "oninput", "onkeydown"];

/** Siblings of one kind are paired in order. A `data-key` gives an element a kind of its own. */
const kind = (node) => `${node.nodeName} ${node.dataset?.key ?? node.id ?? ""}`;

const isSelected = (node) => !getSelection().isCollapsed && getSelection().containsNode(node, true);

const isInUse = (node) => node.contains(document.activeElement) || isSelected(node);

function update(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data && !isSelected(old)) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    // It is the reader who opens and closes a `details`.
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  if (old instanceof HTMLTextAreaElement && old.value !== fresh.value) old.value = fresh.value;
  patch(old, [...fresh.childNodes]);
  return old;
}

export function patch(parent, children) {
  const spare = new Map();
  for (const old of parent.childNodes) {
    if (!spare.get(kind(old))?.push(old)) spare.set(kind(old), [old]);
  }
  const wanted = children.map((fresh) => {
    const old = spare.get(kind(fresh))?.shift();
    return old ? update(old, fresh) : fresh;
  });
  for (const old of [...spare.values()].flat()) old.remove();

  let next = parent.firstChild;
  for (const node of wanted) {
    // A node that is moved loses the focus and the selection, so the others are moved around it.
    if (node === next || (node.parentNode === parent && isInUse(node))) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** Asks for the page to be built again, after something that it shows has changed. */
export const redraw = () => dispatchEvent(new Event("redraw"));
