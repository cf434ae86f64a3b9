"""`hetbp export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hetbp_agents
import hetbp_gym as hb
from hetbp_train.specs import loaded_policy


def export(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL",
            help="The model to export. Give FILE:CLASS@CHECKPOINT, a run's linear.safetensors, or "
            "FILE:NAME for a policy from hetbp_agents.from_module.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path, Option("--out", "-o", metavar="FILE", help="Write this .onnx file.")
    ] = Path("model.onnx"),
) -> None:
    """Write a trained model as an ONNX file, which runs without PyTorch.

    The file holds the model with its wrapper, the list of its features, and test vectors. It takes
    networks of any size, and every command accepts it as a policy. It is written only if it gives
    the original's outputs to within 1e-4, on networks of several sizes.
    """
    with loaded_policy(model) as policy:
        hetbp_agents.export(policy, out)
    print(f"Wrote {out}. Its outputs match those of the original on networks of several sizes.")
    for stage in vars(policy).values():
        if isinstance(stage, hb.ModelStage):
            print(f"The {stage.control} model reads: {', '.join(stage.view.names)}")
            if own := [each.name for each in stage.view.features if each.function]:
                print(f"To load it, pass your own features as features=: {', '.join(own)}")
