// Elements. Children that are strings become text, so nothing that a user wrote is ever parsed as HTML.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

export const h = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
  return element;
}

const FOCUSABLE = "a, button, summary, [tabindex]";

/** `fill` for what is drawn again and again: a click or the keyboard's focus must survive it. */
export function refill(element, ...children) {
  const fresh = fill(element.cloneNode(false), children);
  if (fresh.isEqualNode(element) || (element.matches(":active") && element.hasChildNodes())) return;
  const focused = element.contains(document.activeElement) ? document.activeElement : null;
  const place = focused && [...element.querySelectorAll(FOCUSABLE)].indexOf(focused);
  element.replaceChildren(...fresh.childNodes);
  if (!focused) return;
  const now = [...element.querySelectorAll(FOCUSABLE)];
  const same = now.find((one) => focused.dataset.key && one.dataset.key === focused.dataset.key);
  (same ?? now[place])?.focus({ preventScroll: true });
}
