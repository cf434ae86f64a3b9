// Shows one slot: a map of the whole devices and one of each layer, for both policies.
// A map's `modality` is null if it shows all radios together.

const MOST_COLUMNS = 4;
const HELD_COLOUR = `${GREY}66`;

class Player {
  /** `state` holds the chosen `flow` and `slot`, and what `follow` gave for each policy. */
  constructor(data, state) {
    this.data = data;
    this.state = state;
    this.rows = [];
  }

  /** Lay out a map for each of these modalities. */
  arrange(modalities) {
    const { data } = this;
    this.rows = data.policies.map((_, index) => ({
      status: element("span", { className: "quiet" }),
      maps: modalities.map((modality) => this.newMap(index, modality)),
    }));
    const player = byId("player");
    player.className = modalities.length === 1 ? "single" : "";
    const lines = Math.ceil(modalities.length / MOST_COLUMNS);
    player.style.setProperty("--maps", Math.ceil(modalities.length / lines));
    const blocks = this.rows.map(({ status, maps }, index) => {
      const heading = element("h3", {}, policyName(data, index), " ", status);
      const figures = maps.map(({ map }) => map.figure);
      return element("div", {}, heading, element("div", { className: "maps" }, ...figures));
    });
    player.replaceChildren(...blocks);
  }

  newMap(index, modality) {
    const { data } = this;
    const used = data.policies[index].modalities;
    const { name, colour } = data.modalities[modality] ?? { name: "All radios", colour: INK };
    const caption = [coloured(name, colour)];
    if (modality !== null && !used?.includes(modality)) {
      const reason = used === null ? " pooled" : " not used";
      caption.push(element("span", { className: "quiet" }, reason));
    }
    const describe = (device) => this.describe(index, device);
    return { modality, map: new NetworkMap(data, caption, describe) };
  }

  describe(index, device) {
    const { flow, slot, followed } = this.state;
    const { policy, heldAt } = followed[index];
    const held = counted(heldAt(slot)[device], "packet");
    const lines = [flow === null ? held : `${held} of this flow`];
    this.data.modalities.forEach(({ name }, modality) => {
      const queues = radioQueues(this.data, policy, modality, slot);
      if (queues !== null) {
        lines.push(`${name}: ${formatted(queues[device])}${flow === null ? "" : " of all flows"}`);
      }
    });
    return lines;
  }

  draw() {
    const { data, state } = this;
    const network = networkAt(data, state.slot);
    // Both policies and all slots share one scale. A cube root keeps short queues visible.
    const most = largest(state.followed.map((each) => each.mostHeld));
    const full = this.rows[0].maps[0].map.fullRadius;
    const radiusOf = (packets) => 1.5 + (full - 1.5) * Math.cbrt(packets / most);

    this.rows.forEach(({ status, maps }, index) => {
      const followed = state.followed[index];
      const sent = transmissionsAt(followed.policy, state.flow, state.slot);
      status.textContent = this.statusOf(followed, sent);
      for (const { map, modality } of maps) {
        map.begin(network);
        if (modality === null) {
          this.drawDevices(map, followed, sent, network, radiusOf);
        } else {
          this.drawLayer(map, followed, sent, network, radiusOf, modality);
        }
        map.devices(state.flow, network.failed);
      }
    });
    this.explain(most, radiusOf);
    if (byId("numbers").open) {
      this.tabulate();
    }
  }

  statusOf(followed, sent) {
    const parts = [
      `${counted(followed.backlog[this.state.slot], "packet")} in the network`,
      `${formatted(sum(sent.map((each) => each.received)))} made a hop`,
    ];
    const lost = sum(sent.map((each) => each.lost));
    if (lost > 0) {
      parts.push(`${formatted(lost)} failed to get through`);
    }
    return parts.join(", ");
  }

  drawDevices(map, followed, sent, network, radiusOf) {
    if (this.data.modalities.length === 1) {
      map.lines(network.links[0], FAINT, 0.7);
    }
    map.discs(followed.heldAt(this.state.slot), HELD_COLOUR, radiusOf);
    for (const each of sent) {
      map.arrow(each, this.data.modalities[each.modality]?.colour ?? INK, 1.6);
    }
  }

  drawLayer(map, followed, sent, network, radiusOf, modality) {
    const { flow, slot } = this.state;
    const { colour } = this.data.modalities[modality];
    const onLayer = (each) => each.modality === modality;
    const links = network.links[modality];
    const isDense = links.length > 8 * this.data.devices.length;
    map.lines(links, isDense || flow !== null ? "#eceef0" : FAINT, 0.7);
    if (flow === null) {
      const queues = radioQueues(this.data, followed.policy, modality, slot);
      map.discs(queues ?? [], `${colour}59`, radiusOf);
    } else {
      // Other flows' transmissions show what this flow competes with.
      for (const each of transmissionsAt(followed.policy, null, slot).filter(onLayer)) {
        map.arrow(each, "#9aa0a6", 1);
      }
    }
    for (const each of sent.filter(onLayer)) {
      map.arrow(each, colour, flow === null ? 1.8 : 2.6);
    }
  }

  explain(most, radiusOf) {
    const { data } = this;
    const { flow } = this.state;
    const entries = [discLegend(most, radiusOf, HELD_COLOUR, "packets at the end of the slot")];
    const arrows = data.modalities.map(({ name, colour }) => coloured(`→ ${name}`, colour));
    entries.push(legendEntry("Transmissions:"), ...arrows, ...endsLegend(flow));
    const anyFailed = data.policies.some(({ total }) => total.measures.failed_transmissions > 0);
    if (anyFailed) {
      entries.push(element("span", { style: { color: RED } }, "⇢ failed, wholly or in part"));
    }
    if (data.scenery.failed.includes(1)) {
      entries.push(element("span", { style: { color: RED } }, "× device is down"));
    }
    if (!data.scenery.toScale) {
      entries.push(legendEntry("Positions are not to scale."));
    }
    byId("legend").replaceChildren(...entries);

    const notes = data.hasWardens ? ["The wardens are not drawn."] : [];
    if (data.policies.some((policy) => policy.modalities === null)) {
      const what = flow === null ? "queues" : "queues and a flow's hops";
      notes.push(`Where radios are pooled, ${what} show only under “All radios”.`);
    }
    if (flow !== null && data.modalities.length > 1) {
      notes.push(
        "A radio counts its queue by destination and not by flow, so this flow's packets show " +
          "only under “All radios”. Thin arrows are other transmissions" +
          (anyFailed ? ", and the failed ones of any flow." : "."),
      );
    } else if (flow !== null && anyFailed) {
      notes.push("Failed transmissions are not recorded by flow, so they show under “All flows”.");
    }
    byId("player-note").textContent = notes.join(" ");
  }

  /** Give the slot's queues and transmissions as tables, which need no pointer. */
  tabulate() {
    const blocks = this.state.followed.map((followed, index) => {
      const tables = [this.queueTable(followed), this.transmissionTable(followed)];
      const box = element("div", { className: "scrolls tall", tabIndex: 0 }, ...tables);
      return element("div", {}, element("h3", {}, policyName(this.data, index)), box);
    });
    byId("slot-tables").replaceChildren(...blocks);
  }

  queueTable({ policy, heldAt }) {
    const { data } = this;
    const { flow, slot } = this.state;
    const held = heldAt(slot);
    const layers = flow === null ? (policy.modalities ?? []) : [];
    const columns = [held, ...layers.map((modality) => radioQueues(data, policy, modality, slot))];
    const rows = [...held.keys()]
      .filter((device) => held[device] > 0)
      .sort((one, other) => held[other] - held[one])
      .map((device) => [data.devices[device], ...columns.map((each) => formatted(each[device]))]);
    const names = layers.map((modality) => data.modalities[modality].name);
    return tableOf(["Device", "Packets", ...names], rows, "Queues at the end of the slot");
  }

  transmissionTable({ policy }) {
    const { devices, modalities } = this.data;
    const { flow, slot } = this.state;
    const rows = transmissionsAt(policy, flow, slot).map((each) => {
      const link = `${devices[each.source]} → ${devices[each.target]}`;
      const cells = [link, modalities[each.modality]?.name ?? "pooled", formatted(each.received)];
      const lost = each.lost > 0 ? `${formatted(each.lost)} (${each.outcome})` : "0";
      return flow === null ? [...cells, lost] : cells;
    });
    const headings = ["Link", "Modality", "Received", ...(flow === null ? ["Failed"] : [])];
    return tableOf(headings, rows, "Transmissions, in packets");
  }
}
