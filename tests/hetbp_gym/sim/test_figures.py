"""Agreement with a separate implementation of the model.

`DELAYS` was not computed by this package. It comes from a small simulator that was written apart
from it, from the model that the manual states, and that is not in this repository. Each figure
is that simulator's mean over 100 random instances of mixed traffic, with one standard error.
An instance has the generator's defaults and 1,000 slots. Delay is averaged for each flow and then
over flows, and an undelivered packet counts as 1,000 slots.

The instances here are other ones, so the means are compared within three standard errors of their
difference. The figures are a cross-check: they are neither the paper's nor exact.
"""

import numpy as np
import pytest
from scipy.stats import sem

import hetbp_gym as hb

# devices, policy: the (mean, standard error) of streaming delay, and of bursty delay
DELAYS = {
    (20, "reference"): ((5.3, 0.3), (16.7, 1.1)),
    (60, "reference"): ((13.5, 0.4), (40.0, 1.7)),
    (100, "reference"): ((23.5, 0.7), (61.3, 2.3)),
    (100, "rate-weighted"): ((35.1, 1.7), (82.2, 3.6)),
    (100, "sp-only"): ((31.0, 1.4), (95.7, 4.2)),
    (100, "siloed"): ((214, 14), (276, 12)),
    (100, "aggregation"): ((285, 19), (347, 15)),
    (100, "unimodal-5GHz"): ((410, 17), (452, 15)),
    (100, "unimodal-2.4GHz"): ((374, 15), (445, 12)),
    (100, "unimodal-UHF"): ((485, 13), (609, 10)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("size", "policy"), DELAYS)
def test_delays_agree_within_three_standard_errors(size, policy):
    results = [hb.simulate(hb.random_scenario(size, seed=seed), policy) for seed in range(40)]
    for kind, (mean, error) in zip(("streaming", "bursty"), DELAYS[size, policy], strict=True):
        delays = np.array([getattr(result, kind).delay for result in results])
        delays = delays[~np.isnan(delays)]
        assert abs(delays.mean() - mean) < 3 * np.hypot(error, sem(delays))
    if policy == "reference":
        assert np.nanmean([result.streaming.delivery_ratio for result in results]) > 0.99
