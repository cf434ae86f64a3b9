// Compares the two whole episodes: their measures, hops, waiting and flows.

const DELAY_PARTS = [
  { name: "mean_hops", label: "hops", background: "#3c4043", color: "white" },
  { name: "first_wait", label: "waiting before the first hop", background: "#fdd663", color: INK },
  { name: "later_wait", label: "waiting on the way", background: "#aecbfa", color: INK },
];
const MOST_HOP_ROWS = 12;
const MOST_WAITING_ROWS = 12;
const WAITING_COLOUR = "#f9ab00a6";
const LOWER_IS_BETTER = -1;

function pairHeadings(data) {
  return [policyName(data, 0), policyName(data, 1), "Difference"];
}

function pairCells([first, second], decimals = 0, better = 0) {
  const change = difference(first, second, decimals, better);
  return [formatted(first, decimals), formatted(second, decimals), change];
}

/** Say in words how each policy did, and what makes up the difference in delay. */
function showVerdict(data, { flow, followed }) {
  const whose = flow === null ? "" : ` of the flow ${data.flows[flow].name}`;
  const lines = followed.map(({ measures }, index) => {
    const { delivered, injected, delivered_delay, revisiting_percent } = measures;
    const count = ` delivered ${formatted(delivered)} of ${counted(injected, "packet")}${whose}`;
    const how =
      `, in ${formatted(delivered_delay, 2)} slots on average, ` +
      `and ${formatted(revisiting_percent, 1)} % of those revisited a device`;
    return [policyName(data, index), count, delivered > 0 ? how : "", "."];
  });
  const [first, second] = followed.map((each) => each.measures);
  if (first.delivered > 0 && second.delivered > 0) {
    const change = (name) => element("b", {}, difference(first[name], second[name], 2));
    const parts = DELAY_PARTS.flatMap(({ name, label }, index) => [
      [": ", ", ", " and "][index],
      change(name),
      ` in ${label}`,
    ]);
    const isPartial = [first, second].some((each) => each.delivered < 0.95 * each.injected);
    const caveat = isPartial ? ". It leaves out the many undelivered packets." : ".";
    lines.push(["The difference is ", change("delivered_delay"), " slots", ...parts, caveat]);
  }
  byId("verdict").replaceChildren(...lines.map((words) => element("div", {}, ...words)));
}

function showMeasures(data, { followed }) {
  const table = tableOf(["", ...pairHeadings(data)], []);
  for (const { heading, rows } of data.measures) {
    const group = element("th", { className: "group", colSpan: 4, scope: "rowgroup" }, heading);
    const body = table.createTBody();
    body.append(element("tr", {}, group));
    for (const { name, label, decimals, better } of rows) {
      if (name in followed[0].measures) {
        const values = followed.map((each) => each.measures[name]);
        body.append(bodyRow([label, ...pairCells(values, decimals, better)]));
      }
    }
  }
  byId("measures").replaceChildren(table);
}

function showDelayParts(data, { followed }) {
  const longest = largest(followed.map((each) => each.measures.delivered_delay ?? 0));
  const bars = followed.flatMap(({ measures }, index) => {
    if (measures.delivered === 0) {
      return [element("p", {}, policyName(data, index), " delivered no packet.")];
    }
    const parts = DELAY_PARTS.map(({ name, label, background, color }) => {
      const share = measures[name] / longest;
      const text = formatted(measures[name], 2);
      const style = { width: `${100 * share}%`, background, color };
      return element("span", { style, title: `${label}: ${text}` }, share > 0.09 ? text : "");
    });
    const total = ` ${formatted(measures.delivered_delay, 2)}`;
    const stack = element("div", { className: "stack" }, ...parts);
    return [element("p", {}, policyName(data, index), total), stack];
  });
  const entries = DELAY_PARTS.map(({ label, background }) => {
    const swatch = element("span", { className: "swatch", style: { background } });
    return element("span", {}, swatch, label);
  });
  byId("delay-parts").replaceChildren(...bars, element("p", { className: "legend" }, ...entries));
}

/** Return equal ranges of hops that cover most packets, and then one range for any long tail. */
function hopRanges(histograms) {
  const present = histograms.filter((counts) => counts.length > 0);
  if (present.length === 0) {
    return [];
  }
  const low = Math.min(...present.map((counts) => counts.findIndex((count) => count > 0)));
  const high = largest(present.map((counts) => counts.length - 1));
  const usual = largest(present.map((counts) => quantile(counts, 0.9)));
  const width = Math.ceil((usual - low + 1) / (MOST_HOP_ROWS - 1));
  const ranges = [];
  for (let start = low; start <= high && ranges.length < MOST_HOP_ROWS; start += width) {
    ranges.push([start, start + width - 1]);
  }
  ranges.at(-1)[1] = high;
  return ranges;
}

function quantile(counts, share) {
  let left = share * sum(counts);
  return counts.findIndex((count) => (left -= count) <= 0);
}

function showHops(data, { followed }) {
  const ranges = hopRanges(followed.map((each) => each.hopCounts));
  const shares = ranges.map(([low, high]) =>
    followed.map(({ hopCounts }) => sum(hopCounts.slice(low, high + 1)) / (sum(hopCounts) || 1)),
  );
  const most = largest(shares.flat());
  const rows = ranges.map(([low, high], row) => [
    low === high ? `${low}` : `${low}–${high}`,
    ...shares[row].map((share, index) => {
      const style = { width: `${(65 * share) / most}%`, background: POLICY_COLOURS[index] };
      const text = followed[index].measures.delivered > 0 ? `${formatted(100 * share, 1)} %` : "–";
      return element("div", { className: "bar" }, element("span", { style }), text);
    }),
  ]);
  byId("hops").replaceChildren(tableOf(["Hops", policyName(data, 0), policyName(data, 1)], rows));
}

function showWaitingTable(data, { followed }) {
  const at = (device) => followed.map((each) => each.waited[device]);
  const gap = (device) => Math.abs(at(device)[1] - at(device)[0]);
  const devices = [...data.devices.keys()]
    .filter((device) => sum(at(device)) > 0)
    .sort((one, other) => gap(other) - gap(one));
  const row = (label, members) => {
    const waited = followed.map((each) => sum(members.map((device) => each.waited[device])));
    return [label, ...pairCells(waited)];
  };
  const rows = devices.slice(0, MOST_WAITING_ROWS).map((each) => row(data.devices[each], [each]));
  const others = devices.slice(MOST_WAITING_ROWS);
  if (others.length > 0) {
    rows.push(row(counted(others.length, "other"), others));
  }
  rows.push(row(element("b", {}, "Total"), devices));
  const caption = "The devices whose waiting differs most, in packet-slots";
  byId("waiting").replaceChildren(tableOf(["Device", ...pairHeadings(data)], rows, caption));
}

function showWaitingMaps(data, { flow, followed }) {
  const maps = followed.map(({ waited }, index) => {
    const describe = (device) => [`${counted(waited[device], "packet-slot")} of waiting`];
    return new NetworkMap(data, [policyName(data, index)], describe);
  });
  byId("waiting-maps").replaceChildren(...maps.map((map) => map.figure));

  const longest = largest(followed.map((each) => largest(each.waited)));
  const busiest = largest(followed.flatMap((each) => each.routes.map((route) => route.packets)));
  const radiusOf = (waited) => maps[0].fullRadius * Math.sqrt(waited / longest);
  const network = networkAt(data, 0);
  followed.forEach(({ routes, waited }, index) => {
    const map = maps[index];
    map.begin(network);
    for (const { source, target, packets } of routes) {
      const width = Math.max(0.3, 5 * Math.sqrt(packets / busiest));
      map.lines([[source, target]], `${POLICY_COLOURS[index]}80`, width);
    }
    map.discs(waited, WAITING_COLOUR, radiusOf);
    map.devices(flow);
  });

  const entries = [
    discLegend(longest, radiusOf, WAITING_COLOUR, "packet-slots of waiting"),
    legendEntry(`Lines are hops; the widest stands for ${formatted(busiest)}.`),
    ...endsLegend(flow),
  ];
  const varies = (places) => places.some((at, index) => at !== places[index % data.devices.length]);
  if (varies(data.scenery.x) || varies(data.scenery.y)) {
    entries.push(legendEntry("Devices are shown where they were in slot 0."));
  }
  byId("waiting-legend").replaceChildren(...entries);
}

/** List every flow, with a button that passes its index to `choose`. */
function showFlows(data, choose) {
  const values = (flow, name) => data.policies.map((policy) => policy.flows[flow].measures[name]);
  const gaps = data.flows.map((_, flow) => {
    const [first, second] = values(flow, "delay");
    return Math.abs(second - first);
  });
  const groups = [
    ["Delivered", "delivered", 0],
    ["Mean hops", "mean_hops", 2],
    ["Revisited a device (%)", "revisiting_percent", 1],
  ];
  const rows = [...data.flows.keys()]
    .sort((one, other) => gaps[other] - gaps[one])
    .map((flow) => [
      element("button", { value: flow, onclick: () => choose(flow) }, flowLabel(data, flow)),
      ...pairCells(values(flow, "delay"), 2, LOWER_IS_BETTER),
      ...groups.flatMap(([, name, decimals]) =>
        values(flow, name).map((value) => formatted(value, decimals)),
      ),
    ]);
  const names = groups.flatMap(() => pairHeadings(data).slice(0, 2));
  const table = tableOf(["Flow", ...pairHeadings(data), ...names], rows);
  const above = [["", 1], ["Delay (slots)", 3], ...groups.map(([label]) => [label, 2])];
  const cells = above.map(([label, colSpan]) => element("th", { colSpan }, label));
  table.tHead.prepend(element("tr", {}, ...cells));
  byId("flows").replaceChildren(rows.length > 0 ? table : "This scenario has no flows.");
}

function flowLabel(data, flow) {
  const { name, bursty } = data.flows[flow];
  return `${name} (#${flow}${bursty ? ", bursty" : ""})`;
}

function showComparison(data, state) {
  showVerdict(data, state);
  showMeasures(data, state);
  showDelayParts(data, state);
  showHops(data, state);
  showWaitingTable(data, state);
  showWaitingMaps(data, state);
  for (const button of byId("flows").querySelectorAll("button")) {
    button.setAttribute("aria-pressed", Number(button.value) === state.flow);
  }
}
