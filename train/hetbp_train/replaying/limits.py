"""The largest scenarios that a replay takes. They keep the page small and quick to draw."""

import hetbp_gym as hb

MAX_DEVICES = 1_000
MAX_LINKS = 200_000  # directed
MAX_FLOWS = 2_000
MAX_SLOTS = 20_000
MAX_QUEUE_LENGTHS = 3_000_000  # devices × modalities × slots
MAX_PACKETS = 2_000_000  # expected arrivals
MAX_HOPS = 10_000_000  # of all packets, under one policy
MAX_LINK_SPELLS = 1_000_000  # times that a link appears, as devices move or are repaired


def check_size(scenario: hb.Scenario) -> None:
    """Refuse a scenario that is too large, before anything is simulated."""
    radios = scenario.num_devices * scenario.network.num_modalities
    packets = round(sum(flow.expected_packets(scenario.slots) for flow in scenario.flows))
    for name, size, limit in (
        ("devices", scenario.num_devices, MAX_DEVICES),
        ("directed links", scenario.network.num_links, MAX_LINKS),
        ("flows", len(scenario.flows), MAX_FLOWS),
        ("slots", scenario.slots, MAX_SLOTS),
        (
            "queue lengths (devices × modalities × slots)",
            radios * scenario.slots,
            MAX_QUEUE_LENGTHS,
        ),
        ("expected packets", packets, MAX_PACKETS),
    ):
        check_count(name, size, limit)


def check_count(name: str, size: int, limit: int) -> None:
    """Refuse more than `limit` of the things that `name` describes."""
    if size > limit:
        raise ValueError(f"a replay holds at most {limit:,} {name}, and this scenario has {size:,}")
