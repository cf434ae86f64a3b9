"""MATLAB topologies as the paper's authors save them: `adj`, `pos_c`, `link_rate`, `flows`."""

import io
import math
from typing import Any

import numpy as np
from scipy import io as matlab
from scipy import sparse

from hetbp_gym import checks
from hetbp_gym.importing.formats.contents import Contents, value_column
from hetbp_gym.importing.report import every
from hetbp_gym.importing.sheet import Sheet
from hetbp_gym.scenario import limits

_KNOWN = ("adj", "pos_c", "pos", "link_rate", "flows")
_MOST_ENTRIES = 50_000_000  # of an array that is not sparse


def read_matlab(data: bytes, contents: Contents) -> None:
    """Read a .mat file into sheets of devices, links and flows."""
    variables, names = _variables(data)
    contents.form = "a MATLAB topology"
    if "adj" not in variables:
        raise ValueError(f"a MATLAB topology needs the matrix adj, and this has {every(names)}")
    adjacency = variables.pop("adj")
    if sparse.issparse(adjacency):
        adjacency.check_format(full_check=True)
    else:
        adjacency = np.atleast_2d(checks.finite_array("adj", adjacency))
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(f"adj must be a square matrix, not of shape {adjacency.shape}")
    size = checks.whole("the number of devices", adjacency.shape[0], 0, limits.MAX_DEVICES)
    nodes: list[dict[str, Any]] = [{"id": device} for device in range(size)]
    if (name := "pos_c" if "pos_c" in variables else "pos") in variables:
        places = checks.numeric_array(name, variables.pop(name))
        if places.shape not in ((size, 2), (size, 3)):
            raise ValueError(f"{name} must have shape {(size, 2)}, not {places.shape}")
        for node, place in zip(nodes, places.tolist(), strict=True):
            node.update(zip(("x", "y", "height"), place, strict=False))
    contents.sheets += [
        Sheet.of_records("devices", nodes, "positions"),
        _links(
            sparse.csr_array(adjacency, dtype=float), variables.pop("link_rate", None), contents
        ),
    ]
    if "flows" in variables and len(flows := _flows(variables.pop("flows"))):
        contents.assumed.append("flows count the devices from 0")
        contents.sheets.append(Sheet.of_records("flows", flows, "flows"))
    if unused := [name for name in names if name in variables or name not in _KNOWN]:
        contents.left_out.append(f"the variables {every(unused)}, which are not used")


def _variables(data: bytes) -> tuple[dict[str, Any], list[str]]:
    try:
        listed = matlab.whosmat(io.BytesIO(data))
        too_large = [
            name
            for name, shape, kind in listed
            if name in _KNOWN and kind != "sparse" and math.prod(shape) > _MOST_ENTRIES
        ]
        wanted = [] if too_large else _KNOWN
        found = matlab.loadmat(
            io.BytesIO(data), variable_names=wanted, simplify_cells=True, spmatrix=False
        )
    except Exception as error:  # SciPy raises whatever the damage leads to
        raise ValueError(f"not a valid MATLAB file ({type(error).__name__}: {error})") from None
    for name in too_large:
        raise ValueError(
            f"{name} has more entries than the limit of {_MOST_ENTRIES:,}; save it sparse"
        )
    return {k: v for k, v in found.items() if k in _KNOWN}, [name for name, *_ in listed]


def _links(adjacency: sparse.csr_array, rates: Any, contents: Contents) -> Sheet:
    adjacency.eliminate_zeros()
    checks.whole("the number of links", adjacency.nnz, 0, limits.MAX_LINKS)
    symmetric = (adjacency != adjacency.T).nnz == 0
    listed = sparse.csr_array(sparse.triu(adjacency) if symmetric else adjacency)
    listed.sort_indices()
    entries = listed.tocoo()
    columns = {"source": entries.row, "target": entries.col}
    if rates is not None:
        rates = checks.numeric_array(
            "link_rate", rates.toarray() if sparse.issparse(rates) else rates
        )
        if rates.shape == adjacency.shape:
            entries, symmetric = adjacency.tocoo(), False
            columns = {"source": entries.row, "target": entries.col, "rate": rates[entries.coords]}
        elif rates.size == entries.nnz:
            contents.assumed.append("link_rate lists the links of adj row by row")
            columns["rate"] = rates.ravel()
        else:
            raise ValueError(f"link_rate has {rates.size} entries, and adj has {entries.nnz} links")
    if (entries.data != 1).any():
        name = value_column(contents, "the entries of adj") if rates is None else "weight"
        columns[name] = entries.data
    cells = {name: dict(enumerate(values.tolist())) for name, values in columns.items()}
    return Sheet("links", cells, range(1, entries.nnz + 1), "adj", directed=not symmetric)


def _flows(flows: Any) -> list[Any]:
    """Records of flows, from a cell array, struct array or matrix of (src, dst, rate)."""
    if isinstance(flows, np.ndarray) and flows.dtype.kind in "iuf" and flows.size:
        names = ["src", "dst", "rate", *(f"column {n}" for n in range(4, flows.shape[-1] + 1))]
        return [dict(zip(names, row, strict=False)) for row in np.atleast_2d(flows).tolist()]
    return list(flows) if isinstance(flows, list | np.ndarray) else [flows]
