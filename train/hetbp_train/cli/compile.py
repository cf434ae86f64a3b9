"""`hetbp compile`."""

import time

import hetbp_agents
from hetbp_gym.toolkit import warm_up_jobs
from hetbp_train.progress import track


def compile_() -> None:
    """Compile the whole simulator ahead of time.

    Otherwise each part is compiled when it is first used. This takes a minute or two, and the
    result is cached for later commands.
    """
    started = time.monotonic()
    for job in track(warm_up_jobs(map(hetbp_agents.load, hetbp_agents.SHIPPED)), "Compiling"):
        job()
    print(f"All kernels are ready ({time.monotonic() - started:.0f} s)")
