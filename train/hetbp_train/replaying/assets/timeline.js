// Plots the packets in the network over time under both policies, and marks the chosen slot.

const PLOT_MARGIN = { left: 66, right: 22, top: 8, bottom: 18 };

/** Return a round step that divides the range up to `most` into at most `parts` parts. */
function roundStep(most, parts) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most / parts, 1)));
  return power * [1, 2, 5, 10].find((factor) => factor * power * parts >= most);
}

function drawTimeline(data, { flow, slot, followed }) {
  const title = flow === null ? "Packets in the network" : "This flow's packets in the network";
  const key = element("span", { className: "quiet" }, " by slot, under ");
  key.append(policyName(data, 0), " and ", policyName(data, 1));
  byId("timeline-title").replaceChildren(title, key);

  const { context, width, height } = freshContext(byId("timeline"));
  const { left, right, top, bottom } = PLOT_MARGIN;
  const most = Math.max(1, ...followed.map((each) => largest(each.backlog)));
  const xOf = (at) => left + ((width - left - right) * at) / Math.max(data.slots - 1, 1);
  const yOf = (packets) => height - bottom - ((height - top - bottom) * packets) / most;

  context.textAlign = "right";
  for (let packets = 0; packets <= most; packets += roundStep(most, 4)) {
    context.fillStyle = FAINT;
    context.fillRect(left, yOf(packets), width - left - right, 0.7);
    context.fillStyle = GREY;
    context.fillText(formatted(packets), left - 6, yOf(packets) + 4);
  }
  context.textAlign = "center";
  for (let at = 0; at < data.slots; at += roundStep(data.slots, Math.ceil(width / 110))) {
    context.fillText(formatted(at), xOf(at), height - 3);
  }
  followed.forEach(({ backlog }, index) => {
    context.beginPath();
    backlog.forEach((packets, at) => context.lineTo(xOf(at), yOf(packets)));
    context.strokeStyle = context.fillStyle = POLICY_COLOURS[index];
    context.lineWidth = 1.4;
    context.lineJoin = "round";
    context.stroke();
    context.beginPath();
    context.arc(xOf(slot), yOf(backlog[slot]), 3.5, 0, 2 * Math.PI);
    context.fill();
  });
  context.fillStyle = INK;
  context.fillRect(xOf(slot) - 0.5, top, 1, height - top - bottom);
}

/** Return the slot under a pointer on the timeline. It may lie outside the episode. */
function slotAtPointer(data, event) {
  const { left, right } = PLOT_MARGIN;
  const share = (event.offsetX - left) / (byId("timeline").clientWidth - left - right);
  return Math.round(share * (data.slots - 1));
}
