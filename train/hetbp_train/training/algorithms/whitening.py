"""Whitened noise for linear models, which explores every direction of their inputs equally.

Without it, a search would hardly move along the difference of two similar features.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

import hetbp_gym as hb
from hetbp_agents.parts import LinearStage, StoredModule
from hetbp_agents.traits import TRAITS
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SPECS
from hetbp_train.sampling import paused
from hetbp_train.training.presets import TUNING

_SAMPLED_SLOTS = 10


def sample_inputs(stage: LinearStage, scenarios: Sequence[hb.Scenario]) -> Array:
    """Sample the stage's inputs from episodes of the untrained policy, as (inputs, nodes)."""
    policy = SPECS[stage.control].zero_policy
    if TRAITS[stage.control].needs_link_budget:
        scenarios = [each for each in scenarios if each.radio is not None]
    runs = (paused(each, policy, stage.control, _SAMPLED_SLOTS) for each in scenarios)
    samples = [stage.inputs(each, stage.view.look(each)) for run in runs for each in run]
    return np.hstack(samples or [np.zeros((len(stage.view.names), 0))])


def whitening(parts: Sequence[StoredModule], inputs: Sequence[Array]) -> Array:
    """Return the matrix that maps standard normal noise to noise on all stages' weights.

    A stage's weights are (outputs, inputs + 1). `inputs` has a sample of (inputs, nodes) for each
    stage.
    """
    blocks = []
    for part, x in zip(parts, inputs, strict=True):
        control, outputs = part.architecture.control, part.architecture.outputs
        blocks += [for_one_output(x, control, TUNING[control].least_variance)] * outputs
    return block_diag(*blocks)


def for_one_output(x: Array, control: str, least_variance: float) -> Array:
    """Return the whitening matrix for one output's weights on `x`, (inputs, nodes), and on 1."""
    x = x.astype(float) if x.size else np.zeros((len(x), 1))
    mean, spread = x.mean(axis=1), x.std(axis=1)
    scale = np.where(spread > 1e-4, 1 / spread.clip(1e-4), 0.0).clip(
        max=TRAITS[control].largest_scale
    )
    standard = (x - mean[:, None]) * scale[:, None]
    variances, axes = np.linalg.eigh(standard @ standard.T / x.shape[1])
    block = np.eye(len(x) + 1)
    block[:-1, :-1] = axes / np.sqrt(variances + least_variance) @ axes.T * scale
    block[:-1, -1] = -block[:-1, :-1] @ mean
    return block * TUNING[control].linear_noise
