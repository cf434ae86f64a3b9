// Connects the controls to the views, and starts the page.

const MILLISECONDS_PER_SLOT = 150;
const MOST_WARNINGS = 3; // for each policy

function showHeader(data) {
  const labels = data.policies.map((policy) => policy.label);
  document.title = `${labels.join(" and ")}: a replay`;
  byId("title").append(policyName(data, 0), " and ", policyName(data, 1));
  byId("scenario").textContent = [
    counted(data.devices.length, "device"),
    counted(data.flows.length, "flow"),
    counted(data.slots, "slot"),
    `seed ${data.seed}`,
  ].join(", ");
  data.policies.forEach(({ warnings }, index) => {
    const shown = warnings.slice(0, MOST_WARNINGS);
    if (warnings.length > shown.length) {
      shown.push(counted(warnings.length - shown.length, "further warning"));
    }
    for (const text of shown) {
      byId("warnings").append(element("li", {}, policyName(data, index), `: ${text}`));
    }
  });
}

/** Return the choices of maps, each with a label and the modalities that it shows. */
function viewsOf(data) {
  const together = { label: "All radios, enlarged", modalities: [null] };
  if (data.modalities.length === 1) {
    return [{ ...together, label: data.modalities[0].name }];
  }
  return [
    { label: "Every layer", modalities: [null, ...data.modalities.keys()] },
    together,
    ...data.modalities.map(({ name }, index) => ({ label: name, modalities: [index] })),
  ];
}

/** Return the first slot in which the policies' backlogs differ most. */
function slotOfLargestGap([first, second]) {
  const gaps = first.backlog.map((packets, slot) => Math.abs(packets - second.backlog[slot]));
  return gaps.indexOf(largest(gaps));
}

function start(data) {
  const state = { flow: null, slot: 0, followed: [] };
  const player = new Player(data, state);
  const views = viewsOf(data);
  let timer = null;

  function goTo(slot) {
    state.slot = Math.max(0, Math.min(Math.round(slot), data.slots - 1));
    byId("slider").value = byId("slot").value = state.slot;
    player.draw();
    drawTimeline(data, state);
  }

  function choose(flow) {
    state.flow = flow;
    state.followed = data.policies.map((policy) => follow(data, policy, flow));
    byId("flow").selectedIndex = flow === null ? 0 : flow + 1;
    showComparison(data, state);
  }

  function togglePlaying() {
    if (timer === null) {
      goTo(state.slot === data.slots - 1 ? 0 : state.slot);
      timer = setInterval(advance, MILLISECONDS_PER_SLOT);
    } else {
      clearInterval(timer);
      timer = null;
    }
    byId("play").textContent = timer === null ? "Play" : "Pause";
  }

  function advance() {
    goTo(state.slot + 1);
    if (state.slot === data.slots - 1) {
      togglePlaying();
    }
  }

  showHeader(data);
  showFlows(data, (flow) => {
    choose(flow);
    goTo(slotOfLargestGap(state.followed));
    byId("flow").focus();
    scrollTo(0, 0);
  });
  const flowLabels = ["All flows", ...data.flows.map((_, flow) => flowLabel(data, flow))];
  byId("flow").append(...flowLabels.map((label) => new Option(label)));
  byId("view").append(...views.map(({ label }) => new Option(label)));
  byId("slider").max = byId("slot").max = data.slots - 1;

  byId("flow").onchange = ({ target }) => {
    choose(target.selectedIndex === 0 ? null : target.selectedIndex - 1);
    goTo(state.slot);
  };
  byId("view").onchange = ({ target }) => {
    player.arrange(views[target.selectedIndex].modalities);
    goTo(state.slot);
  };
  byId("play").onclick = togglePlaying;
  byId("slider").oninput = ({ target }) => goTo(target.valueAsNumber);
  byId("slot").onchange = ({ target }) => goTo(target.value ? target.valueAsNumber : state.slot);
  byId("numbers").ontoggle = () => goTo(state.slot);
  byId("timeline").onpointerdown = byId("timeline").onpointermove = (event) => {
    if (event.buttons === 1) {
      goTo(slotAtPointer(data, event));
    }
  };
  addEventListener("resize", () => {
    showWaitingMaps(data, state);
    goTo(state.slot);
  });

  document.querySelector("main").hidden = false;
  player.arrange(views[0].modalities);
  choose(null);
  goTo(slotOfLargestGap(state.followed));
  byId("status").hidden = true;
}

unpacked(JSON.parse(byId("data").textContent))
  .then(start)
  .catch((error) => {
    byId("status").textContent = `This browser cannot show the replay: ${error.message}`;
    throw error;
  });
