"""Joins a replay's data with the files of `assets/` into one page."""

import base64
import hashlib
import json
import zlib
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from hetbp_gym.checks import Array

# They share one scope, in this order.
_SCRIPTS = ("data", "elements", "maps", "player", "timeline", "comparison", "main")


def page_of(contents: dict[str, Any]) -> str:
    """Return the HTML of a page that shows `contents` and loads nothing from elsewhere."""
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    data = json.dumps(contents, default=_packed, allow_nan=False, separators=(",", ":"))
    return Template(_asset("page.html")).substitute(
        style=_asset("style.css"),
        script=script,
        script_digest=digest,
        data=data.replace("<", "\\u003c"),  # so that no name can end the element that holds it
    )


def _asset(name: str) -> str:
    return (files("hetbp_train.replaying") / "assets" / name).read_text("utf-8")


def _packed(array: Array) -> dict[str, str]:
    """Compress whole numbers. All their lowest bytes come first, since like bytes pack better."""
    planes = np.ascontiguousarray(array, "<i4").reshape(-1, 1).view(np.uint8).T
    return {"packed": base64.b64encode(zlib.compress(planes.tobytes())).decode()}
