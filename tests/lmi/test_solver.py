"""An interrupted solve, an infeasible one and a failed one are three different outcomes."""

import math
from types import SimpleNamespace

import clarabel
import control
import numpy as np
import pytest
import scs

from robustdc import SolverError, lmi, ssv
from robustdc.lmi.solver import minimise

SPRINGS = [control.ss([[0, 1], [-k, -1]], [[0], [1]], [[1, 0]], 0) for k in (2, 3)]
CUBE = lmi.AffineSystem(control.ss(-1, 1, 1, 0), [[[0.05]]] * 7)
BOUNDS = [
    lambda: lmi.gamma(SPRINGS, solver="scs"),
    lambda: lmi.gamma(SPRINGS, solver="scs", constant=True),
    lambda: lmi.gamma(CUBE, solver="scs"),
    lambda: lmi.peak_gain(SPRINGS, solver="scs"),
    lambda: lmi.peak_gain(CUBE, solver="scs"),
]


def at_least_two(x):
    return [np.array([[2 - x[0]]])]


def end_scs_with(monkeypatch, status):
    honest = scs.solve

    def solve(*arguments, **options):
        outcome = honest(*arguments, **options | {"max_iters": 2})
        outcome["info"]["status_val"] = status
        return outcome

    monkeypatch.setattr(scs, "solve", solve)


def end_clarabel_with(monkeypatch, *statuses):
    """Give the first solves these statuses and the answer zero."""
    honest, pending = clarabel.DefaultSolver, list(statuses)

    def solver(*arguments):
        if not pending:
            return honest(*arguments)
        return SimpleNamespace(solve=lambda: SimpleNamespace(status=pending.pop(0), x=[0.0]))

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)


@pytest.mark.parametrize("call", [*BOUNDS, lambda: ssv.mu([[1, 2j], [3, 1]], [ssv.RealScalar(1)] * 2, solver="scs")])
def test_an_interrupt_that_scs_takes_reaches_the_caller(monkeypatch, call):
    end_scs_with(monkeypatch, scs.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        call()


@pytest.mark.parametrize("call", BOUNDS[:4])
def test_a_failure_is_an_error(monkeypatch, call):
    end_scs_with(monkeypatch, scs.FAILED)
    with pytest.raises(SolverError, match="scs failed"):
        call()


@pytest.mark.parametrize("call", BOUNDS)
def test_a_verdict_of_infeasible_is_no_certificate(monkeypatch, call):
    end_scs_with(monkeypatch, scs.INFEASIBLE)
    found = call()
    assert found.upper == math.inf and not found.certified


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_an_infeasible_and_an_unbounded_problem(solver):
    assert minimise(np.ones(1), lambda x: [np.diag([2 - x[0], x[0] - 1])], solver) is None
    with pytest.raises(SolverError, match="unbounded"):
        minimise(-np.ones(1), at_least_two, solver)


@pytest.mark.parametrize(
    "status", ["NumericalError", "MaxIterations", "PrimalInfeasible", "AlmostPrimalInfeasible", "DualInfeasible"]
)
def test_clarabel_gets_a_second_try(monkeypatch, status):
    end_clarabel_with(monkeypatch, status)
    assert minimise(np.ones(1), at_least_two, "clarabel") == pytest.approx([2])


def test_an_unfinished_answer_is_kept_for_the_check_if_the_second_try_fails(monkeypatch):
    end_clarabel_with(monkeypatch, "MaxIterations", "NumericalError")
    assert minimise(np.ones(1), at_least_two, "clarabel") == pytest.approx([0])
