"""Whitened noise for linear models, which explores every direction of their inputs equally.

Without it, a search would hardly move along the difference of two similar features.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

import hetbp_gym as hb
from hetbp_agents.architecture import Adaptation
from hetbp_agents.parts import LinearStage
from hetbp_gym.checks import Array
from hetbp_train.training.trials import paused

_LEAST_VARIANCE = 0.02  # added to the variance of each direction of the standardised inputs
_BIAS_SCALE = 0.35  # less noise for the bias, whose changes add up along a path
_SAMPLED_SLOTS = 10


def sample_inputs(stage: LinearStage, scenarios: Sequence[hb.Scenario]) -> Array:
    """Sample the stage's inputs from episodes of the untrained policy, as (inputs, nodes)."""
    reference = hb.get_policy("joint" if stage.control == "joint" else "reference")
    runs = (paused(each, reference, stage.control, _SAMPLED_SLOTS) for each in scenarios)
    return np.hstack([stage.inputs(each, stage.view.look(each)) for run in runs for each in run])


def whitening(shapes: Sequence[Adaptation], inputs: Sequence[Array]) -> Array:
    """Return the matrix that maps standard normal noise to noise on all stages' weights.

    A stage's weights are (outputs, inputs + 1). `inputs` has a sample of (inputs, nodes) for each
    stage.
    """
    blocks = (
        [for_one_output(x, s.control)] * s.outputs for s, x in zip(shapes, inputs, strict=True)
    )
    return block_diag(*(block for own in blocks for block in own))


def for_one_output(x: Array, control: str, least: float = _LEAST_VARIANCE) -> Array:
    """Return the whitening matrix for one output's weights on `x`, (inputs, nodes), and on 1."""
    x = x.astype(float) if x.size else np.zeros((len(x), 1))
    mean, spread, is_bias = x.mean(axis=1), x.std(axis=1), control == "bias"
    scale = np.where(spread > 1e-4, 1 / spread.clip(1e-4), 0.0)
    if is_bias:  # a network-wide feature hardly varies, and must not be amplified
        scale = scale.clip(max=2.0)
    standard = (x - mean[:, None]) * scale[:, None]
    variances, axes = np.linalg.eigh(standard @ standard.T / x.shape[1])
    block = np.eye(len(x) + 1)
    least *= 10 if is_bias else 1
    block[:-1, :-1] = axes / np.sqrt(variances + least) @ axes.T * scale
    block[:-1, -1] = -block[:-1, :-1] @ mean
    return block * (_BIAS_SCALE if is_bias else 1.0)
