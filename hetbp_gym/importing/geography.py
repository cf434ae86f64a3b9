"""Converts degrees to metres. Points are (longitude, latitude), in arrays of shape (n, 2)."""

import numpy as np

from hetbp_gym.checks import Array

_EARTH_RADIUS = 6_371_000.0


def _unit_vectors(degrees: Array) -> Array:
    longitude, latitude = np.radians(degrees).T
    return np.column_stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )


def great_circle_metres(first: Array, second: Array) -> Array:
    """The (n,) distances along the Earth's surface between corresponding points."""
    chord = np.linalg.norm(_unit_vectors(first) - _unit_vectors(second), axis=1)
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def to_metres(degrees: Array, around: Array | None = None) -> Array:
    """Each point in metres east and north of the centre of `around`, or else of `degrees`.

    The projection is azimuthal equidistant. Distances are accurate to 0.1 % within 500 km of the
    centre, also across the date line.
    """
    points = _unit_vectors(degrees)
    # A stray point must not move the centre.
    x, y, z = np.median(points if around is None else _unit_vectors(around), axis=0)
    longitude, latitude = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    centre = _unit_vectors(np.degrees([[longitude, latitude]]))[0]
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    flat = np.column_stack([points @ east, points @ np.cross(centre, east)])
    aside = np.linalg.norm(flat, axis=1)
    stretch = np.arctan2(aside, points @ centre) / np.maximum(aside, 1e-300)
    return (_EARTH_RADIUS * stretch[:, None] * flat).round(3)
