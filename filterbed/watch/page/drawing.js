// Small tools for the views. Names only ever go into textContent and attributes, so they stay text.

const byId = (id) => document.getElementById(id);

function make(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// These two skip unchanged values, which saves rendering and keeps a screen reader from repeating them.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

function rounded(value, digits = 3) {
  if (value === null || !Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 10 ** Math.max(digits, 6))) return value.toExponential(Math.min(digits - 1, 4));
  return String(Number(value.toPrecision(digits)));
}

function shortened(text, most) {
  return text.length > most ? `${text.slice(0, most - 1)}…` : text;
}

function pixel([x, y]) {
  return `${x.toFixed(1)},${y.toFixed(1)}`;
}

// Splits a list into runs of consecutive known items.
function segments(items, isKnown) {
  const all = [[]];
  for (const item of items) {
    if (isKnown(item)) all.at(-1).push(item);
    else all.push([]);
  }
  return all.filter((segment) => segment.length);
}

const isFinitePlace = (place) => place.every(Number.isFinite);

function curvePath(places) {
  return segments(places, isFinitePlace).map((segment) => `M${segment.map(pixel).join("L")}`).join("");
}

function dotsPath(places) {
  return places.filter(isFinitePlace).map((place) => `M${pixel(place)}h0`).join("");
}

function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values.filter(Number.isFinite)) {
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return [low, high];
}
