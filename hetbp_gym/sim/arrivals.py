"""New packets."""

from hetbp_gym.sim.arrays import Ledger, Pool, Queues, Traffic
from hetbp_gym.sim.compiled import kernel
from hetbp_gym.sim.draws import poisson, random_bits
from hetbp_gym.sim.queues import device_queue, new_run, push


@kernel
def draw_arrivals(traffic: Traffic, queues: Queues, slot: int) -> int:
    """Draw A(t), and return the number of packets that the network will hold with them."""
    total = 0
    for flow in range(len(traffic.rate)):
        count = 0
        if slot < traffic.stop[flow]:
            count = poisson(random_bits(traffic.key[flow], slot), traffic.rate[flow])
        traffic.arrivals[flow] = count
        total += count
    for held in queues.held:
        total += held
    return total


@kernel
def enqueue_arrivals(
    traffic: Traffic, queues: Queues, pool: Pool, ledger: Ledger, slot: int
) -> None:
    """Add A(t) to the physical queues, as in equation (1)."""
    for flow, count in enumerate(traffic.arrivals):
        device = traffic.source[flow]
        queue = device_queue(queues, device, traffic.commodity[flow])
        if count > 0:
            push(queues, pool, queue, new_run(pool, count, flow, slot))
        queues.held[device] += count
        ledger.injected[flow] += count
