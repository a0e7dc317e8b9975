"""Every variable of the closed loop as an expression of its states, disturbances and parameters.

Algebraic variables are eliminated, so that the rest of the library sees ordinary differential equations. The equations
are sorted into blocks that can be solved in turn. A linear block is solved symbolically. Any other becomes a call of
the iteration in `model/implicit.py`, followed by chord steps that carry the exact derivatives.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy

from robustdc._values import Array
from robustdc.model import implicit
from robustdc.model.equations import Equations, Layout, Values
from robustdc.simulation.symbols import column, symbols

_JUMPS = {ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL}
_CHORD_STEPS = 2  # each makes one more order of derivative exact
_EXACTLY = 2.0**100


def symbolic_values(equations: Equations, arguments: Sequence[Any], at_rest: bool) -> Values:
    """Return `Equations.values` of the symbols `z`, `d` and `p`."""
    layout = Layout(equations.implicit)
    unknown = ca.SX.sym("u", len(layout.labels))

    def settled(before: Any, after: Any) -> bool:
        return not ca.depends_on(column(np.asarray(before, dtype=object).ravel()), unknown)

    z, d, p = map(symbols, arguments)
    first = layout.unpack(symbols(unknown))
    if equations.implicit.keys() == equations.actuated.keys() and (
        swept := equations.swept(z, d, p, first, settled, at_rest)
    ):
        return swept
    residuals = column(equations.residuals(*equations.given(z, d, p, first, at_rest)))
    solution = _solved(residuals, unknown, np.array(layout.pack(equations.implicit), dtype=float))
    return equations.given(z, d, p, layout.unpack(symbols(solution)), at_rest)


def _solved(residuals: Any, unknown: Any, guess: Array) -> Any:
    """Return the root of `residuals` as an expression of their other symbols."""
    solution = ca.SX(unknown)
    for blocks in _in_turn(np.array(ca.DM(ca.jacobian_sparsity(residuals, unknown), 1))):
        groups: dict[bool, tuple[list[int], list[int]]] = {}
        for rows, columns in blocks:
            group = groups.setdefault(_is_linear(residuals[rows], unknown[columns]), ([], []))
            group[0].extend(rows)
            group[1].extend(columns)
        for linear, (rows, columns) in groups.items():
            block, own = residuals[rows], unknown[columns]
            root = _eliminated(block, own) if linear else _iterated(block, own, guess[columns])
            solution[columns] = ca.substitute(root, unknown, solution)
    return solution


def _in_turn(pattern: Array) -> Iterator[list[tuple[list[int], list[int]]]]:
    """Yield the equations and variables of the smallest blocks, in batches that depend on earlier batches alone."""
    rows = scipy.sparse.csgraph.maximum_bipartite_matching(scipy.sparse.csr_array(pattern), perm_type="row")
    reaches = np.isfinite(scipy.sparse.csgraph.shortest_path(pattern[rows], unweighted=True))
    mutual, waiting = reaches & reaches.T, np.ones(len(rows), dtype=bool)
    while waiting.any():
        ready = waiting & ~(reaches & ~mutual & waiting).any(axis=1)
        yield [(rows[block].tolist(), np.flatnonzero(block).tolist()) for block in np.unique(mutual[ready], axis=0)]
        waiting &= ~ready


def _hoisted(block: Any, own: Any) -> tuple[Any, Any, Any]:
    """Return the block with a symbol for each part that does not depend on `own`; those symbols; and those parts."""
    others = ca.vertcat(ca.SX(0, 1), *(x for x in ca.symvar(block) if not ca.depends_on(x, own)))
    reduced, names, parts = ca.extract_parametric(block, others, {"extract_trivial": True})
    return reduced, ca.vertcat(ca.SX(0, 1), *names), ca.vertcat(ca.SX(0, 1), *parts)


def _is_linear(block: Any, own: Any) -> bool:
    reduced, names, _ = _hoisted(block, own)
    function = ca.Function("block", [own, names], [reduced])
    jumps = any(function.instruction_id(index) in _JUMPS for index in range(function.n_instructions()))
    return not (jumps or ca.depends_on(ca.jacobian(block, own), own))


def _eliminated(block: Any, own: Any) -> Any:
    return -ca.solve(ca.jacobian(block, own), ca.substitute(block, own, ca.SX.zeros(own.shape)))


def _iterated(block: Any, own: Any, guess: Array) -> Any:
    reduced, names, parts = _hoisted(block, own)
    residual = ca.Function("residual", [own, names], [reduced])
    slopes = ca.Function("slopes", [own, names], [ca.jacobian(reduced, own)])
    sizes, given = implicit.sizes_of(guess), ca.MX.sym("given", names.numel())
    last = _fixed_point(_newton_step(residual, slopes, sizes))(np.append(guess / sizes, [1, 0]), given)
    root = _without_slope([given], ca.if_else(last[-1] < 0, np.nan, 1) * sizes * last[: len(guess)], parts)
    frozen = slopes(root, parts)
    for _ in range(_CHORD_STEPS):
        root = root - ca.solve(frozen, residual(root, parts))
    return root


def _newton_step(residual: Any, slopes: Any, sizes: Array) -> Any:
    """Return one pass of `implicit.solve`, as a function of its state and of the residual's other argument.

    The state is the variables over their `sizes`, the damping and the count of steps. It stays as it is once they have
    converged, or once the count has been set to -1 for a failure.
    """
    state, given = ca.SX.sym("state", len(sizes) + 2), residual.sx_in(1)
    y, damping, count = sizes * state[:-2], state[-2], state[-1]
    unit, jacobian = ca.fabs(y) + implicit.FLOOR * sizes, slopes(y, given)
    step = -ca.solve(jacobian, residual(y, given))
    length, trial = ca.norm_2(step / unit), y + damping * step
    departure = ca.norm_2((ca.solve(jacobian, residual(trial, given)) + (1 - damping) * step) / unit)
    taken = ca.vertcat(trial / sizes, ca.fmin(damping / implicit.SHORTENING, 1), count + 1)
    refused = ca.vertcat(state[:-2], damping * implicit.SHORTENING, count + 1)
    at_a_kink = (damping < implicit.ACROSS[0]) * (damping * length < implicit.ACROSS[1]) * (departure < np.inf)
    following = ca.if_else(
        ca.logic_or(departure <= implicit.NONLINEARITY * damping * length, at_a_kink), taken, refused
    )
    hopeful = (length < np.inf) * (damping >= implicit.LEAST_DAMPING) * (count >= 0) * (count < implicit.MOST_STEPS)
    following = ca.if_else(hopeful, following, ca.vertcat(state[:-1], -1))
    return ca.Function("step", [state, given], [ca.if_else(length <= implicit.CONVERGED, state, following)])


def _fixed_point(step: Any) -> Any:
    """Return the function that repeats `step` from a first state until that is a fixed point.

    CasADi's one loop that can be compiled is Newton's method. Given the identity as Jacobian, it does just this.
    """
    state, given = step.sx_in()
    change = ca.Function("change", [state, given], [state - _without_slope([state, given], step(state, given))])
    options = {"abstol": 1e-25, "abstolStep": 1e-25, "max_iter": implicit.MOST_STEPS + 3, "error_on_fail": False}
    return ca.rootfinder("iteration", "fast_newton", change, options)


def _without_slope(arguments: list[Any], value: Any, *at: Any) -> Any:
    """Return `value` as a call whose derivatives are zero, of `arguments` or of what takes their place."""
    options = {"never_inline": True, "is_diff_in": [False] * len(arguments), "is_diff_out": [False]}
    called = ca.Function("held", arguments, [value], {**options, "cse": True})(*(at or arguments))
    # Those options alone leave a NaN in CasADi 3.8's forward mode. Rounding that changes nothing has no slope either.
    return ca.floor(_EXACTLY * called) / _EXACTLY
