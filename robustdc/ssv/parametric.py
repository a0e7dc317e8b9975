"""From a state-space model with named uncertain parameters to `M` and its blocks, and back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from robustdc._values import Array, finite, ordered
from robustdc.errors import InputError, ModelError, RobustDCError, SolverError, UnknownNameError, suggest
from robustdc.lmi.polytope import read_sample_time
from robustdc.ssv.blocks import RealScalar
from robustdc.ssv.fractions import Fraction, Uncertain, gather


@dataclass(frozen=True, eq=False)
class UncertainSystem:
    """A system whose parameters have been pulled out into a perturbation; made by `uncertain_system`.

    Attributes
    ----------
    M
        A python-control system. Its first inputs and outputs meet the perturbation, and the rest are the model's own.
    blocks, names
        A `RealScalar` for each parameter that moves the model, and its name. The values -1 and 1 are its range's ends.
    ranges
        The `(low, high)` of every parameter.
    _model
        The function that gives the matrices.
    """

    M: Any
    blocks: tuple[RealScalar, ...]
    names: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    _model: Callable[[Any], Any] = field(repr=False)

    def values(self, delta: Any) -> dict[str, float]:
        """Return the parameters' values that a perturbation `delta`, such as a witness, stands for."""
        sizes = np.array([block.repeats for block in self.blocks], int)
        if np.shape(delta) != (sizes.sum(),) * 2:
            raise InputError(f"delta must be {sizes.sum()} × {sizes.sum()}; its shape is {np.shape(delta)}.")
        shares = dict(zip(self.names, np.diagonal(delta).real[np.cumsum(sizes) - sizes], strict=True))
        return {
            name: float((low + high) / 2 + (high - low) / 2 * shares.get(name, 0.0))
            for name, (low, high) in self.ranges.items()
        }

    def at(self, values: Mapping[str, float] | None = None) -> Any:
        """Return the python-control system at these `values`; parameters left out are at the middle of their range."""
        import control

        point = {name: (low + high) / 2 for name, (low, high) in self.ranges.items()}
        for name, value in (values or {}).items():
            if name not in point:
                raise UnknownNameError(f'There is no parameter "{name}". {suggest(name, point)}')
            point[name] = finite(value, name)
        matrix, n = _matrices(self._model, point)
        matrix = matrix.astype(float)
        return control.ss(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], self.M.dt)


def uncertain_system(model: Callable[[Any], Any], parameters: Mapping[str, Any], *, dt: float = 0) -> UncertainSystem:
    """Pull named parameters out of a state-space model, exactly, as repeated real blocks.

    `peak_mu`, `worst_case_gain` and `stability_margin` take the result, and give their worst case under these names.

    Parameters
    ----------
    model
        A function of `p` that returns `(A, B, C, D)`, or only `A`, as nested lists or arrays. It reads `p.name`, and
        may use sums, products, quotients and whole powers of the parameters.
    parameters
        The `(low, high)` of each, by name. The nominal system is the one at the middle of the ranges.
    dt
        Zero for continuous time, or the sample time.

    Examples
    --------
    >>> from robustdc.ssv import worst_case_gain
    >>> lag = uncertain_system(lambda p: (-1 / p.tau, p.k / p.tau, 1, 0), {"k": (1, 3), "tau": (4, 6)})
    >>> round(worst_case_gain(lag).parameters["k"], 6)
    3.0
    """
    import control

    if not (callable(model) and isinstance(parameters, Mapping) and parameters):
        raise InputError("uncertain_system takes a function, and a dictionary of one or more (low, high) ranges.")
    dt = read_sample_time(dt)
    ranges = {str(name): _range(name, ends) for name, ends in parameters.items()}
    x, n = _pulled_out(model, ranges, np.arange(len(ranges)))
    # Factors are multiplied in the order of their parameters. Try the most repeated first, and last, for fewer repeats.
    order = np.argsort(-np.bincount(x.owners, minlength=len(ranges)), kind="stable")
    x = min(x, *(_pulled_out(model, ranges, ranks)[0] for ranks in (order, order[::-1])), key=lambda y: len(y.a))
    _compare(x, model, ranges)
    D = np.block([[x.a, x.b[:, n:]], [x.c[n:], x.d[n:, n:]]])
    M = control.ss(x.d[:n, :n], np.hstack([x.c[:n], x.d[:n, n:]]), np.vstack([x.b[:, :n], x.d[n:, :n]]), D, dt)
    owners, counts = np.unique(x.owners, return_counts=True)
    names = tuple(list(ranges)[owner] for owner in owners)
    return UncertainSystem(M, tuple(RealScalar(int(count)) for count in counts), names, ranges, model)


def _pulled_out(
    model: Callable[[Any], Any], ranges: dict[str, tuple[float, float]], order: Array
) -> tuple[Fraction, int]:
    """Return the model as a fraction whose factors follow `order`, and its number of states."""
    symbols = {
        name: Uncertain.parameter(int(rank), (low + high) / 2, (high - low) / 2)
        for rank, (name, (low, high)) in zip(np.argsort(order), ranges.items(), strict=True)
    }
    entries, n = _matrices(model, symbols)
    x = gather(entries)
    return replace(x, owners=order[x.owners]).reduced(), n


class _Parameters(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        raise UnknownNameError(f'The model reads "{name}", which is no parameter. {suggest(name, vars(self))}')


def _range(name: str, ends: Any) -> tuple[float, float]:
    ends = (ends.low, ends.high) if hasattr(ends, "low") else ends
    if np.shape(ends) != (2,):
        raise InputError(f'The range of "{name}" must be a pair (low, high), not {ends!r}.')
    return ordered(ends[0], ends[1], f'"{name}"')


def _matrices(model: Callable[[Any], Any], values: Mapping[str, Any]) -> tuple[Array, int]:
    """Return `[[A, B], [C, D]]` as an array of objects, and the number of states."""
    try:
        result = model(_Parameters(**values))
    except RobustDCError:
        raise
    except Exception as error:
        raise ModelError(
            f"The model raised {type(error).__name__}: {error}. It must return (A, B, C, D) as lists or arrays."
        ) from error
    parts = [np.atleast_2d(np.array(x, dtype=object)) for x in (result if isinstance(result, tuple) else [result])]
    n = len(parts[0])
    if len(parts) == 1:
        parts += [np.zeros((n, 1)), np.zeros((1, n)), np.zeros((1, 1))]
    if len(parts) == 4 and parts[3].size == 1 and isinstance(parts[3].item(), int | float) and not parts[3].item():
        parts[3] = np.zeros((len(parts[2]), parts[1].shape[1]))
    shapes = [part.shape for part in parts]
    if len(parts) != 4 or shapes != [(n, n), (n, shapes[3][1]), (shapes[3][0], n), shapes[3][:2]]:
        raise ModelError(f"The model must return A, or a tuple (A, B, C, D) whose shapes fit; they are {shapes}.")
    return np.block([parts[:2], parts[2:]]), n


def _compare(x: Fraction, model: Callable[[Any], Any], ranges: dict[str, tuple[float, float]]) -> None:
    """Check the reduced fraction against the model itself, entry by entry, at some points of the ranges."""
    low, high = np.array(list(ranges.values())).T
    for shares in np.random.default_rng(0).uniform(-1, 1, (4, len(ranges))):
        point = dict(zip(ranges, ((low + high) / 2 + (high - low) / 2 * shares).tolist(), strict=True))
        delta = shares[x.owners]
        through = delta[:, None] * np.linalg.solve(np.eye(len(delta)) - x.a * delta, x.b)
        error = np.abs(x.d + x.c @ through - _matrices(model, point)[0].astype(float))
        size = np.abs(x.d) + np.abs(x.c) @ np.abs(through)
        if not (error <= 1e-8 * size + 1e-12 * np.minimum(size.max(axis=0), size.max(axis=1)[:, None])).all():
            raise SolverError(
                f"Pulling out the parameters did not reproduce the model at {point}. The model must depend on nothing "
                "else; if it does not, rescale its states."
            )
