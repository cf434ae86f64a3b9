"""The arrays that the kernels share. A kernel is a function that Numba compiles.

The shapes use these sizes: N devices, M layers, S = N·M subnodes, L directed links, C commodities,
F flows and T slots. A subnode's index is device × M + layer. A link has K radios, which is one
unless the policy pools a pair's radios.

A FIFO is a first-in, first-out queue of packets. It is a linked list of runs; see `RUN`.
"""

from typing import Any, NamedTuple

import numpy as np

from hetbp_gym.checks import Array

# The phases of a slot. An episode's position is slot × PHASES + phase.
ARRIVE, SWITCH, ROUTE, STEER, SCHEDULE, RADIATE, TRANSMIT, PHASES = range(8)

# Further rows of `State.program`. Each holds at most one kernel, which others call on demand.
DRAW_RATES, TEST_SINR, PROGRAM_ROWS = range(PHASES, PHASES + 3)

# Entries of the clock: the position, and the next position at which Python has work to do.
NOW, PAUSE = range(2)

# Columns of `Ledger.tally`.
BACKLOG, DELIVERED, UTILITY, DROPPED, ENERGY, FOOTPRINT, EXPOSURE, RADIATED = range(8)
TALLY_COLUMNS = RADIATED + 1

# Values of `Channel.model`.
PAPER, MEAN_KEEPING, BUDGET = range(3)

# Values of `OnAir.outcome`: all packets got through, or the reason why some did not.
SUCCESS, INTERFERENCE, WEAK_SIGNAL, LOSS, RECEPTION = range(5)


HOP_CLASSES = 32
INDEX = np.uint32


def zeros(dtype: type, *shape: str | int) -> Any:
    """Declare a field that starts as zeros. The driver allocates it from this type and shape."""
    return dtype, shape


def before(phase: int) -> tuple[int, int]:
    """Return the time, for `linked`, of a kernel that runs before a phase's main work."""
    return phase, -1


def during(phase: int) -> tuple[int, int]:
    """Return the time, for `linked`, of a kernel that does a phase's main work."""
    return phase, 0


def after(phase: int) -> tuple[int, int]:
    """Return the time, for `linked`, of a kernel that runs after a phase's main work."""
    return phase, 1


Values = tuple[float, float, float]


class Parameters(NamedTuple):
    """The parameters of each built-in stage, in the order of `builtin.RULES`, padded with zeros."""

    admission: Values = (0.0, 0.0, 0.0)
    backlog: Values = (0.0, 0.0, 0.0)
    joint: Values = (0.0, 0.0, 0.0)
    modality: Values = (0.0, 0.0, 0.0)
    power: Values = (0.0, 0.0, 0.0)
    routing: Values = (0.0, 0.0, 0.0)
    scheduler: Values = (0.0, 0.0, 0.0)
    sinr_test: Values = (0.0, 0.0, 0.0)


class Links(NamedTuple):
    """The physical links of the multi-layer graph G^m, sorted by sending subnode."""

    layers: int  # M
    first: Array  # (S + 1,) subnode s sends on links first[s] to first[s + 1] - 1
    sender: Array  # (L,) subnode
    receiver: Array  # (L,) subnode
    first_nearby: Array  # (S + 1,) as `first`, into `nearby`
    nearby: Array  # the subnodes that each subnode interferes with, itself among them


class Budget(NamedTuple):
    """A link budget, by modality. Ratios are plain, not in dB. Empty under other models."""

    snr: Array  # (K, L) before fading
    needs: Array  # (modalities, schemes) the ratio that each scheme needs; inf past the last
    packets: Array  # (modalities, schemes + 1) 0, and then each scheme's packets in a slot
    margin: float
    turns: Array  # (modalities, rotations, sinusoids) in a slot, as fractions of 2^32
    direct: float  # amplitude of the line of sight
    scattered: float  # amplitude of each sinusoid; 0 without fading
    interferes: bool
    packet_errors: bool  # packets fail one by one
    packet_bytes: float
    slot_mj: Array  # (modalities,) the energy radiated in a slot at full power
    positions: Array  # (N, 2) in breakpoint distances
    nearest: float  # the least distance that counts
    at_breakpoint: Array  # (modalities,) the ratio there
    exponent: float
    shadowing: Array  # equally likely gains
    shadowing_key: np.uint64
    # These let a fork's fading continue from the amplitudes at the fork. Otherwise they are empty.
    anchor: Array  # (K, L, 2) those amplitudes, minus what the new keys give for that slot
    memory: Array  # (modalities, T + 1) the amplitude's correlation, by lag


class Channel(NamedTuple):
    """Link rates, drawn for a subnode's links when first needed in a slot."""

    mean: Array  # (K, L) long-term rate; -inf where the link lacks that radio
    key: Array  # (K, L) start of the radio's random stream
    fork_slot: int  # the slot in which a fork last replaced the keys; -1 if none has
    former_key: Array  # (K, L) the keys before that, which still give that slot's rates
    modality: Array  # (K, L)
    recording: Array  # (K, L, 2) start and length in `recorded`; the length is 0 under fading
    recorded: Array  # recorded rates, one link after another
    energy: Array  # (L,) spent in a slot of sending
    footprint: Array  # (L,) area covered in sending
    noise: Array  # (2, levels) quantiles of the clipped normal noise
    model: int
    budget: Budget
    loss: Array  # (K, L) the probability that a transmission fails; empty if there is none
    has_reception: bool  # a user's function decides what gets through
    snr_at_wardens: Array  # (wardens, modalities, N) of each device at full power
    drawn_in: Array  # (S,) the slot that `rate` and `virtual_rate` are for
    rate: Array  # (L,) r̀_e(t)
    virtual_rate: Array  # (S,) r̀_ev(t) of the virtual links into the subnode
    slow: Array  # (S,) the fraction of `virtual_rate` carries over to the next slot
    remainder: Array  # (S,) that fraction, times the number of the subnode's links


class Traffic(NamedTuple):
    """The flows, and this slot's arrivals."""

    source: Array  # (F,) device
    commodity: Array  # (F,)
    rate: Array  # (F,) λ
    start: Array  # (F,)
    stop: Array  # (F,)
    recording: Array  # (F,) the flow's start in `recorded`, or -1
    recorded: Array  # recorded arrivals, one flow after another
    is_on: Array  # (F,) 0 or 1
    turn_chance: Array  # (F, 2) the probability of turning on when off, and off when on
    spell_key: Array  # (F,) start of the random stream for turning on and off
    bursty: Array  # (F,) 0 or 1
    key: Array  # (F,) start of the flow's random stream
    destination: Array  # (C,) device
    quota: Array  # (F,) the most that each flow may bring in this slot
    arrivals: Array  # (F,) A(t): packets on the base subnode


class Deadlines(NamedTuple):
    """The flows' deadlines and priorities, and the counts needed to find late packets."""

    timed: bool  # some flow has a deadline
    weighted: bool  # some flow has a priority
    exact_priorities: bool  # they are binary fractions, whose sums need no rounding
    drops: bool  # late packets leave the network
    slots: Array  # (F,) the longest delay that is on time
    priority: Array  # (F,)
    # For each flow whose deadline can pass, a ring by slot of birth: packets not yet delivered.
    first: Array  # (F + 1,) into `pending`
    pending: Array
    overdue: Array  # (C,) some packets have missed their deadline in this slot
    summary: Array  # a `SUMMARY` for each FIFO of a device or subnode; empty if all flows are alike


class Queues(NamedTuple):
    """The virtual queues q, the bias B, and the two ends of every FIFO."""

    backlog: Array  # (S, C) virtual queues q
    bias: Array  # (S, C) B
    # U = q + B, which routing reads of every neighbour. Each commodity has a stretch of S entries,
    # in which devices that are close in space are close in memory; see `biased_index`.
    biased: Array  # (C·S,)
    # U, q and `held` as neighbours know them. Without a delay, they are those very arrays.
    heard: Array
    heard_backlog: Array
    heard_held: Array
    place: Array  # (S,) of each subnode within such a stretch
    waiting: Array  # (S, ⌈C / 64⌉) a bit for each commodity with q > 0
    equipped: Array  # (S,) has an outgoing link in the scenario's first network
    held: Array  # (N,) packets on the device
    capacity: Array  # (N,) the most that it may hold
    link_backlog: Array  # (L,) packets in each link's own FIFO, if the policy `forwards`
    forwards: bool  # by a table, without backpressure
    downhill: bool  # no hop may raise the bias
    siloed: bool  # packets keep to their layer, so each subnode has FIFOs of its own
    # The FIFOs: each physical queue Q (N·C), if siloed each subnode's (S·C), the stamps of `Ages`
    # (N·C) and the trace (1) if there are any, and each link's (L).
    first_stamps: int
    trace: int  # -1 without one
    head: Array  # oldest run; 0 if none
    tail: Array  # newest run


class Routes(NamedTuple):
    """The forwarding table of a policy without backpressure: next links for each queue Q."""

    first: Array  # (N·C + 1,) as `Links.first`, into the arrays below
    link: Array
    chance: Array  # the probability of this link, if a packet took no earlier one
    most_choices: int  # the greatest number of next links that any queue has
    stream: Array  # (2,) the key of the random choices, and how many have been made


class Umw(NamedTuple):
    """The paths of `umw` and `wcett`, whose packets carry their route. Otherwise empty."""

    counts: Array = zeros(bool, 1)  # universal max-weight; else a flow's path is in `Routes`
    latest: Array = zeros(INDEX, "F")  # the first hop of the last path that was taken from there
    counter: Array = zeros(
        np.int64, "L"
    )  # packets that have been assigned to the link, less its service
    length: Array = zeros(float, "L")  # added to the counter in the choice of a path
    first_hop: Array = zeros(
        INDEX, "F", "T"
    )  # a list in the pool: `born` is the sender, and `flow` the receiver
    last_run: Array = zeros(
        INDEX, "L", HOP_CLASSES
    )  # in the link's FIFO, of those that have made so many hops
    packets: Array = zeros(np.int64, "L", HOP_CLASSES)
    distance: Array = zeros(float, "N")
    via: Array = zeros(INDEX, "N")  # link


class Ages(NamedTuple):
    """The measure that replaces a queue's length under `expq`, `hol` and `sjb`. Otherwise empty."""

    measure: Array = zeros(float, "N", "C")
    packets: Array = zeros(np.int64, "N", "C")  # the length when `measure` was updated
    sent: Array = zeros(np.int64, "N", "C")  # the packets that have left since then


class Control(NamedTuple):
    """The settings and the state of a `ControlCost`, which makes signalling slow or costly."""

    past_biased: Array  # (delay, C·S) U in the last slots, as a ring buffer
    past_backlog: Array  # (delay, S, C)
    past_held: Array  # (delay, N)
    most_rounds: int  # 0: no limit
    round_airtime: float
    rounds: Array  # (1,) the scheduling rounds of this slot so far
    contention_key: np.uint64
    spreading: Array  # (1,) true while exchanges may still change the bias
    weights: Array  # (2, L) δ for large and for small commodities; empty under an instant bias
    virtual: Array  # (S,) the lengths of the virtual links into each subnode
    is_small: Array  # (C,) see `SlotState.is_small`
    draft: Array  # (S, C) working space for the next bias; empty unless it is exchanged


# A run is some packets of one flow that arrived in one slot and are still together. Physical
# queues are linked lists in a pool of runs. Entry 0 stands for "none": its `next` starts the list
# of freed entries, and its `packets` is the highest entry ever used. A run's packets are
# numbered on from `number`, in the order of arrival.
RUN = np.dtype([(name, np.uint32) for name in ("next", "packets", "flow", "born", "number")])
Pool = Array
WHOLE_RUN = 2**32  # more packets than any run has

# A summary of a FIFO's runs up to `last`, which is 0 for none; see `stages/urgency.py`.
SUMMARY = np.dtype(
    [(name, np.int64) for name in ("last", "heap", "packets", "late", "gone")]
    + [("priority", float)]
)


class Offers(NamedTuple):
    """The links that have an offer, in link order. Only the first `size[0]` entries are valid."""

    size: Array = zeros(np.int64, 1)
    link: Array = zeros(INDEX, "L")
    commodity: Array = zeros(INDEX, "L")
    packets: Array = zeros(np.int32, "L")  # μ if scheduled
    pressure: Array = zeros(float, "L")  # Û
    weight: Array = zeros(float, "L")
    scheduled: Array = zeros(bool, "L")
    first_load: Array = zeros(INDEX, "L")  # the index of its first load in `Cargo`


class Cargo(NamedTuple):
    """The contents of links that carry several commodities.

    A load is a commodity and a number of packets. A link's loads are consecutive, in the order in
    which they are sent.
    """

    size: Array  # (1,) 0 if each link carries its offer's commodity alone
    commodity: Array
    packets: Array


class Joint(NamedTuple):
    """The working arrays of joint control, with a list of the non-empty queues. Otherwise empty."""

    device_of: Array = zeros(INDEX, "S")  # these two spare a division for each link
    layer_of: Array = zeros(np.int64, "S")
    max_rate: Array = zeros(float, 1)
    distance: Array = zeros(float, "N", "C")  # D: the least B over a device's radios
    share: Array = zeros(float, "S", "C")  # of a device's waiting packets, before scaling
    total: Array = zeros(np.int32, "N", "C")  # Q with the new packets, as neighbours know it
    first: Array = zeros(np.int64, "N + 1")  # each device's first listed queue
    commodity: Array = zeros(INDEX, "queues")
    own_distance: Array = zeros(float, "queues")
    level: Array = zeros(float, "queues")  # Q + D
    left: Array = zeros(np.int64, "queues", "M + 1")  # not yet taken, by radio; last, new
    room: Array = zeros(np.int64, "S + 1", "M")  # unused virtual rate; last row: a trial's
    candidate: Array = zeros(np.int64, "C")  # the queues that the current link may serve
    pressure: Array = zeros(float, 2, "C")  # their pressures, plain and adjusted
    wanted: Array = zeros(float, "M")
    surplus: Array = zeros(np.int64, "M")
    untaken: Array = zeros(np.int64, "N")  # packets that no scheduled link has taken
    wins: Array = zeros(np.int64, "N")  # the number of a device's links scheduled so far
    leader: Array = zeros(np.int64, "N")  # a device's heaviest undecided offer
    counting: Array = zeros(bool, 1)  # go round by round, for the count of messages


class JointLinks(NamedTuple):
    """What joint control keeps for each link or offer."""

    target: Array = zeros(INDEX, "L")  # the receiving device
    best: Array = zeros(np.int64, "L")  # the queue of highest pressure
    sums: Array = zeros(float, 3, "L")  # that pressure; and of all queues, packets and weight
    weighed_at: Array = zeros(np.int64, "L")  # its device's `wins` when an offer was weighed
    rounds: Array = zeros(np.int64, "L")  # the number of rounds in which each offer took part


class Activity(NamedTuple):
    """When and how often each link has transmitted."""

    last_slot: Array  # (L,) the last slot in which the link sent; -1 if it never has
    slots: Array  # (L,) the number of slots in which it has sent


class Steering(NamedTuple):
    """The adjustments that an action or a model makes to the stages. An empty array means none."""

    preference: Array  # (S, C) lowers the biased backlog that Stage V sees
    commodity_scale: Array  # (S, C) scales pressure in the choice of commodity
    link_scale: Array  # (L,) scales weights before scheduling
    pair_scale: Array  # (L, C) scales pressure under joint control
    power_scale: Array  # (L,) the transmit power, as a share of full power


class SinrTest(NamedTuple):
    """The links that have passed the policy's SINR test in this slot. Empty without a test."""

    passed: Array = zeros(bool, 1)  # the verdict on the last offer
    size: Array = zeros(np.int64, "modalities")  # the number of those links
    link: Array = zeros(INDEX, "modalities", "N")
    demand: Array = zeros(float, "modalities", "N")  # the SINR needed, over the SNR at full power
    interference: Array = zeros(float, "modalities", "N")  # from the others, over the noise
    heard: Array = zeros(float, "N")  # by the offer being tested, from each chosen link
    caused: Array = zeros(float, "N")  # by that offer, at each chosen link
    # These serve `least-power` alone.
    power: Array = zeros(float, "modalities", "N")
    response: Array = zeros(float, "N")
    inverse: Array = zeros(float, 0, 0, 0)  # (modalities, N / 2, N / 2)


class OnAir(NamedTuple):
    """The radios that send packets in this slot. Only the first `size[0]` entries are valid."""

    size: Array = zeros(np.int64, 1)
    airtime: Array = zeros(float, 1)  # the share of the slot that signalling has left
    place: Array = zeros(INDEX, "radios")  # of the link's offer in `Scratch.contenders`
    link: Array = zeros(INDEX, "radios")
    radio: Array = zeros(INDEX, "radios")  # its index along K
    source: Array = zeros(INDEX, "radios")  # device
    target: Array = zeros(INDEX, "radios")  # device
    modality: Array = zeros(INDEX, "radios")
    packets: Array = zeros(np.int64, "radios")
    received: Array = zeros(np.int64, "radios")
    outcome: Array = zeros(np.int64, "radios")
    pace: Array = zeros(float, "radios")  # packets per whole slot, which selects the scheme
    power: Array = zeros(float, "radios")  # as a share of full power
    snr: Array = zeros(float, "radios")  # these three are plain ratios, under a link budget
    sinr: Array = zeros(float, "radios")
    needed: Array = zeros(float, "radios")


class Transport(NamedTuple):
    """One transportation problem of Stage V: up to C commodities against M layers."""

    supply: Array = zeros(np.int64, "C")
    room: Array = zeros(np.int64, "M")
    gain: Array = zeros(np.int64, "M", "C")  # per packet, in fixed point
    moved: Array = zeros(np.int64, "M", "C")  # the solution
    used: Array = zeros(INDEX, "C + 1")  # the rows that have moved packets
    first_choice: Array = zeros(np.int64, "M")  # the best row that still has supply, or -1
    path_gain: Array = zeros(np.int64, "M")  # of the best augmenting path to each layer
    path_row: Array = zeros(np.int64, "M")  # the commodity on its last arc
    path_from: Array = zeros(
        np.int64, "M"
    )  # the layer that this commodity leaves; -1 for fresh supply


class Scratch(NamedTuple):
    """Working space, allocated once so that the kernels need not allocate in each slot."""

    commodities: Array = zeros(INDEX, "C")  # those waiting at the current subnode or device
    stretch: Array = zeros(INDEX, "C")  # where each starts in `Queues.biased`
    own_biased: Array = zeros(float, "C")
    own_scale: Array = zeros(float, "C")
    unserved: Array = zeros(float, "C")  # pressures of the commodities not yet on a shared link
    seen_biased: Array = zeros(float, "M", "C")  # a device's U before any move
    seen_backlog: Array = zeros(np.int32, "M", "C")
    rows: Array = zeros(INDEX, "C")  # the commodity behind each row of the transportation problem
    favourite: Array = zeros(INDEX, "C")  # the layer of each row's highest gain
    demand: Array = zeros(np.int64, "M")  # the supply of the rows that favour each layer
    injection: Array = zeros(INDEX, "F")  # the subnode for each flow's new packets
    blocked: Array = zeros(bool, "S")  # near a scheduled link
    bucket_head: Array = zeros(np.int32, "L + 1")  # offers in buckets of similar weight
    bucket_next: Array = zeros(np.int32, "L")
    contenders: Array = zeros(INDEX, "L")
    run_ahead: Array = zeros(INDEX, "S")  # for each link that sends
    sending: Array = zeros(
        np.int64, 1
    )  # the number of links that send; their offers lead `contenders`
    passing: Array = zeros(np.int32, "S")  # for each link that sends, the packets that get through
    priority: Array = zeros(float, "L")  # of each offer in a round
    leader: Array = zeros(
        np.int32, 2, "S"
    )  # the first offer in a round at each subnode, and near it


class Ledger(NamedTuple):
    """The counters from which results and rewards are computed."""

    injected: Array = zeros(np.int64, "F")
    delivered: Array = zeros(np.int64, "F")
    dropped: Array = zeros(np.int64, "F")
    late: Array = zeros(np.int64, "F")  # not delivered when their deadline passed
    delivered_late: Array = zeros(np.int64, "F")
    expired: Array = zeros(np.int64, "F")  # dropped for being late
    delay_sum: Array = zeros(np.int64, "F")  # over delivered packets
    delay_squares: Array = zeros(float, "F")
    numbered: Array = zeros(np.int64, 1)  # packets so far
    delay_counts: Array = zeros(np.int64, 2, "T + 1")  # delivered packets by class and delay
    backlog: Array = zeros(np.int64, "T")  # packets in the network at the end of each slot
    carried: Array = zeros(np.int64, "modalities")  # packet hops
    transmissions: Array = zeros(np.int64, "modalities")  # slots that links were active
    failures: Array = zeros(
        np.int64, 2, "modalities"
    )  # transmissions that failed, and their packets
    footprint: Array = zeros(float, 1)  # area covered, summed over transmissions
    radiated_mj: Array = zeros(float, 1)
    exposure: Array = zeros(float, 1)  # to the wardens, summed over slots
    tally: Array = zeros(float, "N", TALLY_COLUMNS)  # sums since an environment last cleared them
    marks: Array = zeros(np.int64, 2, 7, "F")  # counters before and after an env's last step
    marked_slot: Array = zeros(np.int64, 1)  # in which that step ended


class State(NamedTuple):
    """Everything of a running episode but the pool of runs, which grows."""

    parameters: Parameters
    rate_unit: float  # r̄ of the first network
    # By phase, the addresses of the linked kernels to run, and then zeros. Without a kernel in
    # the row `DRAW_RATES`, the channel is the paper's.
    program: Array  # (PROGRAM_ROWS, kernels + 1)
    clock: Array  # (2,)
    links: Links
    channel: Channel
    traffic: Traffic
    deadlines: Deadlines
    queues: Queues
    routes: Routes
    umw: Umw
    ages: Ages
    control: Control
    offers: Offers
    cargo: Cargo
    joint: Joint
    joint_links: JointLinks
    activity: Activity
    steering: Steering
    sinr_test: SinrTest
    on_air: OnAir
    transport: Transport
    scratch: Scratch
    ledger: Ledger
