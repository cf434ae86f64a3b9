"""What a module imitates: a named agent, or a linear model that the run trains for it."""

from collections.abc import Sequence

import hetbp_gym as hb
from hetbp_agents.adapter import ModuleModel
from hetbp_agents.architecture import INPUTS
from hetbp_agents.parts import LinearRule
from hetbp_gym.toolkit import SETS
from hetbp_train.specs import resolve_policy
from hetbp_train.training.config import Config
from hetbp_train.training.linear_search import ExposedRule, rule_on
from hetbp_train.training.trials import scale_scenarios


def named_teacher(config: Config) -> dict[str, hb.ModelStage]:
    """Return the stages of the setting `teacher`, by controlled stage."""
    assert config.teacher is not None
    policy = resolve_policy(config.teacher)
    for control in config.controls:
        if not isinstance(getattr(policy, control), hb.ModelStage):
            raise ValueError(f"the teacher {config.teacher} has no trained {control} stage")
    return {control: getattr(policy, control) for control in config.controls}


def teachers_rules(config: Config, students: Sequence[ModuleModel]) -> list[LinearRule]:
    """Return an untrained linear teacher for each stage's module.

    A teacher reads its student's features, and the hand-made ones that message passing could
    approximate. It gets no traffic information that the student lacks. The student would fit that
    part of the outputs as noise, and do worse than with a weaker teacher.
    """
    radios = [scenario.network.radio for scenario in scale_scenarios(config)]
    under_sinr, rules = any(radio and radio.sinr for radio in radios), []
    for student in students:
        view, shape = student.view(), student.architecture
        exposed = under_sinr and view.interferers and view.control == "scheduler"
        usual = SETS[view.control]["local"] if view.knows == "local" else INPUTS[view.control]
        more = [name for name in usual if name not in view.names]
        wider = hb.StageView(view.control, [*view.features, *more], view.rivals, view.per_device)
        rules.append(rule_on(wider, shape.outputs, ExposedRule if exposed else LinearRule))
    return rules
