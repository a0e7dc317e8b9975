"""A box of independent parameters around a confidence region, which is what a design can search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustdc._values import Array

#: A direction in which the region is narrower than this share of the model's size is rounding.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Box:
    """The points `nominal + position @ directions`, with each entry of `position` between its `low` and `high`."""

    nominal: Array
    directions: Array
    low: Array
    high: Array

    @classmethod
    def around(cls, nominal: Array, members: Array, axes: Array, sharp: Array) -> Box:
        """Enclose `nominal` and the convex hull of an ellipsoid, with the half-axes `axes`, placed on each member.

        All are flat vectors, or rows of them. In the coordinates where the ellipsoid is the unit ball, a box may face
        any way. It is turned first along what clearly sets the members apart, and then along the linear functions
        `sharp`, such as the steady-state gains, whose ranges it should not widen. Leaving out any direction would leave
        out models that the data allow, so there is one parameter for each, unless it is lost in rounding.
        """
        floor = _NEGLIGIBLE * (np.linalg.norm(nominal) or 1.0)
        _, lengths, principal = np.linalg.svd(np.vstack([axes, np.zeros((len(nominal),) * 2)]), full_matrices=False)
        root = np.maximum(lengths, floor)[:, None] * principal
        points = (members - nominal) @ np.linalg.inv(root)
        _, spreads, apart = np.linalg.svd(points, full_matrices=False)
        turn = np.linalg.qr(np.vstack([apart[spreads > 1], sharp @ root.T, np.eye(len(root))]).T)[0].T
        directions, places = turn @ root, points @ turn.T
        low, high = np.minimum(places.min(axis=0) - 1, 0), np.maximum(places.max(axis=0) + 1, 0)
        kept = np.linalg.norm(directions, axis=1) * (high - low) > 10 * floor
        return cls(nominal, directions[kept], low[kept], high[kept])
