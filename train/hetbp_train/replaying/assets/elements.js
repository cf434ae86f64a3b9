// Builds elements and formats numbers. Text always enters the page as text nodes, never as markup.

const INK = "#222222";
const GREY = "#5f6368";
const FAINT = "#dadce0";
const RED = "#c5221f";
const POLICY_COLOURS = ["#4a4f55", "#8430ce"];
const ROUNDING_ERROR = 1e-12; // relative

function byId(id) {
  return document.getElementById(id);
}

/** Return a new element. Its children are other elements or strings. */
function element(tag, { style = {}, ...properties } = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.style, style);
  made.append(...children);
  return made;
}

function coloured(text, color) {
  return element("span", { className: "name", style: { color } }, text);
}

function policyName(data, index) {
  return coloured(data.policies[index].label, POLICY_COLOURS[index]);
}

function headRow(cells) {
  return element("tr", {}, ...cells.map((cell) => element("th", { scope: "col" }, cell)));
}

function bodyRow([heading, ...cells]) {
  const others = cells.map((cell) => element("td", {}, cell));
  return element("tr", {}, element("th", { scope: "row" }, heading), ...others);
}

/** Return a table. `headings` and each of `rows` is a list of cells. */
function tableOf(headings, rows, caption = null) {
  const table = element("table");
  if (caption !== null) {
    table.createCaption().append(caption);
  }
  table.createTHead().append(headRow(headings));
  table.createTBody().append(...rows.map(bodyRow));
  return table;
}

const NUMBER_FORMATS = [0, 1, 2, 3, 4].map(
  (decimals) =>
    new Intl.NumberFormat("en-US", {
      minimumFractionDigits: decimals,
      maximumFractionDigits: decimals,
    }),
);

/** Format a number that is not negative. A mean over nothing is null, and shows as a dash. */
function formatted(value, decimals = 0) {
  if (value === null) {
    return "–";
  }
  const wouldLookLikeZero = value > 0 && value < 0.5 * 10 ** -decimals;
  return wouldLookLikeZero ? value.toPrecision(1) : NUMBER_FORMATS[decimals].format(value);
}

function counted(count, noun) {
  return `${formatted(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** Show the second value less the first. `better` is the sign of an improvement, or 0. */
function difference(first, second, decimals = 0, better = 0) {
  if (first === null || second === null) {
    return "–";
  }
  if (Math.abs(second - first) <= ROUNDING_ERROR * first) {
    return formatted(0, decimals);
  }
  const size = formatted(Math.abs(second - first), decimals);
  const sign = Math.sign(second - first);
  const className = better === 0 ? "" : sign === better ? "better" : "worse";
  return element("span", { className }, `${sign > 0 ? "+" : "−"}${size}`);
}

/** Clear a canvas, match its pixels to the screen's, and return a context in CSS pixels. */
function freshContext(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  return { context, width, height };
}
