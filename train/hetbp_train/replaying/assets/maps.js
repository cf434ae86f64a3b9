// Draws the network on a canvas, with discs for queues and arrows for transmissions.

const MOST_NAMED = 20; // devices; more names than that would cover the map
const LONGEST_NAME = 16;

class NetworkMap {
  /** `describe` returns the tooltip's lines for a device. */
  constructor(data, caption, describe) {
    this.data = data;
    this.canvas = element("canvas", { role: "img", ariaLabel: "A map of the network" });
    const heading = element("figcaption", {}, ...caption);
    this.figure = element("figure", { className: "map" }, heading, this.canvas);
    this.extent = [largest(data.scenery.x), largest(data.scenery.y)];
    this.places = [];
    this.canvas.onpointermove = (event) => this.showTooltip(event, describe);
    this.canvas.onpointerleave = () => (byId("tooltip").hidden = true);
  }

  /** The radius of the largest disc, in pixels. */
  get fullRadius() {
    const side = Math.min(this.canvas.clientWidth, this.canvas.clientHeight);
    const crowding = Math.sqrt(Math.max(this.data.devices.length / 100, 1));
    return Math.max(5, Math.min(24, side / 15) / crowding);
  }

  /** Clear the map, and place the devices of `network` on it. */
  begin(network) {
    const { context, width, height } = freshContext(this.canvas);
    const margin = this.fullRadius + (this.data.devices.length <= MOST_NAMED ? 8 : 0);
    const [across, up] = this.extent;
    const scale = Math.min((width - 2 * margin) / (across || 1), (height - 2 * margin) / (up || 1));
    this.context = context;
    byId("tooltip").hidden = true; // it describes what was drawn before
    this.places = this.data.devices.map((_, device) => [
      width / 2 + (network.x[device] - across / 2) * scale,
      height / 2 - (network.y[device] - up / 2) * scale,
    ]);
  }

  lines(pairs, colour, width) {
    const { context, places } = this;
    context.beginPath();
    for (const [source, target] of pairs) {
      context.moveTo(...places[source]);
      context.lineTo(...places[target]);
    }
    context.strokeStyle = colour;
    context.lineWidth = width;
    context.stroke();
  }

  /** Draw a disc on each device whose value is not 0, with the radius that `radiusOf` gives. */
  discs(values, colour, radiusOf) {
    const { context } = this;
    context.fillStyle = colour;
    values.forEach((value, device) => {
      if (value > 0) {
        context.beginPath();
        context.arc(...this.places[device], radiusOf(value), 0, 2 * Math.PI);
        context.fill();
      }
    });
  }

  arrow({ source, target, lost }, colour, width) {
    const { context } = this;
    const [startX, startY] = this.places[source];
    const [endX, endY] = this.places[target];
    const length = Math.hypot(endX - startX, endY - startY);
    const head = Math.min(4 + 1.5 * width, 0.7 * length);
    context.save();
    context.translate(endX, endY);
    context.rotate(Math.atan2(endY - startY, endX - startX));
    context.strokeStyle = context.fillStyle = lost > 0 ? RED : colour;
    context.lineWidth = width;
    context.setLineDash(lost > 0 ? [3, 3] : []);
    context.beginPath();
    context.moveTo(-length, 0);
    context.lineTo(-head, 0);
    context.stroke();
    context.beginPath();
    context.moveTo(0, 0);
    context.lineTo(-head, head / 2);
    context.lineTo(-head, -head / 2);
    context.fill();
    context.restore();
  }

  /** Draw the devices with their names, and mark the ends of `flow` and the failed devices. */
  devices(flow, failed = []) {
    const { context, data } = this;
    const named = data.devices.length <= MOST_NAMED ? [...data.devices.keys()] : [];
    this.discs(data.devices.map(() => 1), "#80868b", () => 1.3);
    if (flow !== null) {
      const { source, target } = data.flows[flow];
      this.outline(source, INK, [[0, -7], [6, 4], [-6, 4], [0, -7]]);
      this.outline(target, INK, [[-5, -5], [5, -5], [5, 5], [-5, 5], [-5, -5]]);
      named.push(source, target);
    }
    failed.forEach((isDown, device) => {
      if (isDown) {
        this.outline(device, RED, [[-4, -4], [4, 4], [0, 0], [4, -4], [-4, 4]]);
      }
    });
    context.textAlign = "center";
    context.fillStyle = INK;
    for (const device of new Set(named)) {
      const letters = [...data.devices[device]];
      const name = letters.slice(0, LONGEST_NAME).join("") + (letters[LONGEST_NAME] ? "…" : "");
      const [x, y] = this.places[device];
      const half = context.measureText(name).width / 2;
      const within = Math.max(half, Math.min(x, this.canvas.clientWidth - half));
      context.fillText(name, within, Math.max(y - 9, 9));
    }
  }

  outline(device, colour, corners) {
    const { context } = this;
    const [x, y] = this.places[device];
    context.beginPath();
    for (const [right, down] of corners) {
      context.lineTo(x + right, y + down);
    }
    context.strokeStyle = colour;
    context.lineWidth = 1.6;
    context.stroke();
  }

  showTooltip(event, describe) {
    const distances = this.places.map(([x, y]) => Math.hypot(x - event.offsetX, y - event.offsetY));
    const device = distances.indexOf(Math.min(...distances));
    const tooltip = byId("tooltip");
    tooltip.hidden = device < 0 || distances[device] > 16;
    if (!tooltip.hidden) {
      tooltip.textContent = [`Device ${this.data.devices[device]}`, ...describe(device)].join("\n");
      tooltip.style.left = "0"; // so that it is measured at its full width
      const rightmost = document.documentElement.clientWidth - tooltip.offsetWidth - 4;
      tooltip.style.left = `${Math.min(event.clientX + 14, rightmost)}px`;
      tooltip.style.top = `${event.clientY + 14}px`;
    }
  }
}

/** Return a legend's entry that shows the discs of a few values up to `most`. */
function discLegend(most, radiusOf, background, unit) {
  const values = new Set([most / 100, most / 10, most].map(Math.ceil));
  const samples = [...values].flatMap((value) => {
    const size = `${value > 0 ? 2 * radiusOf(value) : 0}px`;
    const style = { width: size, height: size, background };
    return [element("span", { className: "disc", style }), formatted(value)];
  });
  return element("span", {}, ...samples, ` ${unit}`);
}

function endsLegend(flow) {
  return flow === null ? [] : ["△ source", "□ destination"].map(legendEntry);
}

function legendEntry(content) {
  return element("span", {}, content);
}
