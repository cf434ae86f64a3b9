"""A scheduler that plans ahead: python examples/rollout.py

In each slot it tries a few schedules, each on forks of the state that then continue under the
reference policy. It keeps the schedule that leaves the fewest packets waiting. All schedules are
tried on the same futures. The guide "Plan by looking ahead" explains forks.
"""

import numpy as np

import hetbp_gym as hb


class Rollout:
    """A scheduler stage that chooses among randomly perturbed schedules by simulating them.

    Args:
        schedules: The number of schedules to try in each slot. The first is the reference's.
        futures: The number of sampled futures on which each schedule is tried.
        horizon: The number of slots to simulate in each future.
        true_future: Whether to plan on the episode's true future. No real device could do that,
            so use it only to measure what such knowledge would be worth.
    """

    def __init__(self, schedules=4, futures=1, horizon=20, true_future=False):
        self.schedules, self.horizon = schedules, horizon
        self.futures, self.true_future = futures, true_future

    def __call__(self, state):
        rng = np.random.default_rng(state.slot)
        # Multiply the weights by random factors to get other schedules than the reference's.
        noise = rng.normal(size=(self.schedules - 1, len(state.weight)))
        found = [tuple(state.lgs(state.weight * np.exp(each))) for each in (0, *noise)]
        if len(options := list(dict.fromkeys(found))) == 1:
            return options[0]
        seeds = [None] if self.true_future else rng.integers(2**32, size=self.futures)

        def backlog(schedule):
            ends = (state.fork(seed).run(self.horizon, schedule) for seed in seeds)
            return sum(result.backlog.sum() for result in ends)

        return min(options, key=backlog)


if __name__ == "__main__":
    scenario = hb.random_scenario(20, slots=150)
    print(f"reference: delay {hb.simulate(scenario).delay:.1f}")
    for true_future in (False, True):
        delay = hb.simulate(scenario, hb.Policy(scheduler=Rollout(true_future=true_future))).delay
        print(f"rollout, {'with' if true_future else 'without'} the true future: delay {delay:.1f}")
