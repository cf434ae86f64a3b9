"""The colours of the layers, which pictures and replays share."""

_LAYER_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def layer_colour(layer: int) -> str:
    """Return the colour of the layer with this index, as #RRGGBB."""
    return _LAYER_COLOURS[layer % len(_LAYER_COLOURS)]
