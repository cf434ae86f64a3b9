// Reads the data that `contents.py` wrote, and answers questions about it.
// A table is an object with an array for each column. A `flow` of null means all flows.
"use strict";

/** Return `value` with each packed array in it unpacked. This reverses `_packed` of page.py. */
async function unpacked(value) {
  if (value === null || typeof value !== "object") {
    return value;
  }
  if ("packed" in value) {
    return unpackedArray(value.packed);
  }
  for (const key of Object.keys(value)) {
    if (typeof value[key] === "object") {
      value[key] = await unpacked(value[key]);
    }
  }
  return value;
}

async function unpackedArray(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) {
    bytes[index] = characters.charCodeAt(index);
  }
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const numbers = new Int32Array(planes.length / 4);
  for (let plane = 0; plane < 4; plane++) {
    for (let index = 0; index < numbers.length; index++) {
      numbers[index] |= planes[plane * numbers.length + index] << (8 * plane);
    }
  }
  return numbers;
}

/** Return the first index from `low` to `high` at which a sorted column reaches `value`. */
function firstAtLeast(column, value, low = 0, high = column.length) {
  while (low < high) {
    const middle = (low + high) >> 1;
    if (column[middle] < value) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

/** Return the rows of `range` in which a sorted column equals `value`, or all for null. */
function rowsWith(column, value, range = [0, column.length]) {
  if (value === null) {
    return range;
  }
  return [firstAtLeast(column, value, ...range), firstAtLeast(column, value + 1, ...range)];
}

function eachRow([first, end], convert) {
  return Array.from({ length: end - first }, (_, offset) => convert(first + offset));
}

function largest(values) {
  return values.reduce((most, value) => Math.max(most, value), 0);
}

function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}

/** Return the positions, the failed devices and the links of one slot. */
function networkAt(data, slot) {
  const { since, x, y, failed, links } = data.scenery;
  const devices = data.devices.length;
  const start = (firstAtLeast(since, slot + 1) - 1) * devices;
  const byModality = data.modalities.map(() => []);
  for (let row = 0; row < links.since.length; row++) {
    if (links.since[row] <= slot && slot < links.until[row]) {
      byModality[links.modality[row]].push([links.source[row], links.target[row]]);
    }
  }
  return {
    x: x.subarray(start, start + devices),
    y: y.subarray(start, start + devices),
    failed: failed.subarray(start, start + devices),
    links: byModality,
  };
}

/** Return each radio's packets at the end of a slot, or null if the modality has no queues. */
function radioQueues(data, policy, modality, slot) {
  const layer = policy.modalities?.indexOf(modality) ?? -1;
  if (layer < 0) {
    return null;
  }
  const layers = policy.modalities.length;
  const start = slot * data.devices.length * layers + layer;
  return data.devices.map((_, device) => policy.queues[start + device * layers]);
}

/** Return a flow's transmissions in a slot. Their `modality` is null if radios are pooled. */
function transmissionsAt(policy, flow, slot) {
  if (flow === null) {
    const sent = policy.transmissions;
    return eachRow(rowsWith(sent.slot, slot), (row) => ({
      source: sent.source[row],
      target: sent.target[row],
      modality: sent.modality[row],
      received: sent.received[row],
      lost: sent.packets[row] - sent.received[row],
      outcome: policy.outcomes[sent.outcome[row]],
    }));
  }
  // The trace knows the flow of a packet only once it has got through.
  const { hops } = policy;
  return eachRow(rowsWith(hops.slot, slot, rowsWith(hops.flow, flow)), (row) => ({
    source: hops.source[row],
    target: hops.target[row],
    modality: policy.modalities?.[hops.layer[row]] ?? null,
    received: hops.packets[row],
    lost: 0,
  }));
}

/** Gather what the page shows of one flow under one policy. */
function follow(data, policy, flow) {
  const devices = data.devices.length;
  const held = new Int32Array(data.slots * devices);
  const { changes } = policy;
  const [first, end] = rowsWith(changes.flow, flow);
  for (let row = first; row < end; row++) {
    held[changes.slot[row] * devices + changes.device[row]] += changes.change[row];
  }
  for (let index = devices; index < held.length; index++) {
    held[index] += held[index - devices];
  }
  const heldAt = (slot) => held.subarray(slot * devices, (slot + 1) * devices);

  const summary = flow === null ? policy.total : policy.flows[flow];
  const waited = new Float64Array(devices);
  for (const [device, slots] of summary.waiting) {
    waited[device] = slots;
  }
  return {
    policy,
    measures: summary.measures,
    hopCounts: summary.hopCounts,
    waited,
    heldAt,
    mostHeld: largest(held),
    backlog: Array.from({ length: data.slots }, (_, slot) => sum(heldAt(slot))),
    routes: routesOf(policy.hops, flow, devices),
  };
}

/** Return the packets that crossed between each pair of devices, in either direction. */
function routesOf(hops, flow, devices) {
  const routes = new Map();
  const [first, end] = rowsWith(hops.flow, flow);
  for (let row = first; row < end; row++) {
    const source = Math.min(hops.source[row], hops.target[row]);
    const target = Math.max(hops.source[row], hops.target[row]);
    const key = source * devices + target;
    if (!routes.has(key)) {
      routes.set(key, { source, target, packets: 0 });
    }
    routes.get(key).packets += hops.packets[row];
  }
  return [...routes.values()];
}
