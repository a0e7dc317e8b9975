"""The methods that start from the critical profile of an FIR model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from robustdc._values import whole
from robustdc.envelopes.base import Envelope
from robustdc.envelopes.mu import MuEnvelope
from robustdc.errors import InputError
from robustdc.lmi.solver import check_solver
from robustdc.methods.base import Identifying, Method, searched
from robustdc.model.problem import Problem, structure_of
from robustdc.solvers.program import Solver
from robustdc.solvers.trust_region import TrustRegion


@dataclass(frozen=True, kw_only=True)
class Mu(Identifying):
    """The skewed-mu bound of a robust FIR model, with each side widened to cover its replayed critical profile.

    Parameters
    ----------
    lags
        The number of identified coefficients for each disturbance.
    sigmas
        The half-width of their intervals, in standard errors.
    sample_time
        Of the identification; by default the settling time divided by `lags`.
    solver
        `"sum"` for the closed form; `"clarabel"` or `"scs"` for the SDP, which gives the same bound more slowly.
        It matters only for the box under free disturbances.
    structure
        How the fitted departure from the linearisation enters the model. `"box"`: each coefficient moves by itself, by
        the size of its fit and its error. `"ellipsoid"`: the fit's errors lie in its covariance ellipsoid.
        `"parameters"`: one parameter for each disturbance, from -1 to 1, scales the whole fit. A rate limit of a
        disturbance is used under all three.
    """

    name = "mu"
    lags: int = 12
    solver: str = "sum"
    structure: str = "box"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.lags, "lags", most=1000)
        if self.solver != "sum":
            check_solver(self.solver)
        if self.structure not in ("box", "ellipsoid", "parameters"):
            raise InputError(f'structure must be "box", "ellipsoid" or "parameters", not {self.structure!r}.')

    def _envelope(self, problem: Problem) -> Envelope[Any]:
        return MuEnvelope(self.lags, self.sigmas, self.sample_time, self.solver, self.structure)


@dataclass(frozen=True, kw_only=True)
class MuSim(Method):
    """The critical profile, refined on the nonlinear plant. The linearisation steers a trust-region search.

    Parameters
    ----------
    refinements
        The most gradient steps on each profile. Zero replays the linear profile, as in Ricardez-Sandoval 2008.
    """

    name = "mu-sim"
    _searches_runs = True
    refinements: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.refinements, "refinements", least=0)

    def _envelope(self, problem: Problem) -> Envelope[Any]:
        return searched(problem, self.refinements)

    def _solver(self, problem: Problem) -> Solver:
        if structure_of(problem).finite_horizon:  # there is no linear model to steer by
            return super()._solver(problem)
        return TrustRegion(self.iterations, self.tolerance)
