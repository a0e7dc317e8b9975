"""The online programme against a simulation of its own statement, and the explicit law against the online programme."""

import json

import numpy as np
import pytest
from scipy import linalg, optimize

from robustdc import InputError, SolverError, mpc


def tank():
    """Diangelakis 2017, Eq. 12 with the lost factor of 1e-3 restored, and Table 3."""
    model = mpc.LinearModel(0.998, -0.2536e-3, 109.932, E=0.1003e-3, period=0.01)
    limits = {"x[0]": (-1e3, 1e3), "a": (0, 1), "V": (0, "size")}
    tuning = mpc.Tuning(horizon=10, output_weight=10, input_weight=1e-7, weigh_last=False, limits=limits)
    box = {"x[0]": (-1, 1), "a.previous": (0, 1), "F": (0, 5), "V": (0, 10), "V.setpoint": (0, 10), "size": (1, 10)}
    return mpc.formulate(model, tuning, inputs=["a"], outputs=["V"], measured=["F"]), box


def engine():
    """Eq. 19 and Table 10."""
    model = mpc.LinearModel(0.9799, 0.006328, 7.839, E=6.516e-8, period=0.1)
    limits = {"x[0]": (0, 5), "u": (0.01, 1), "P": (0, 11)}
    tuning = mpc.Tuning(
        horizon=3, moves=3, output_weight=31.25, move_weight=0.1, limits=limits, move_limits={"u": (-0.1, 0.1)}
    )
    box = {"x[0]": (0, 5), "u.previous": (0.01, 1), "De": (1500, 5000), "P": (0, 11), "P.setpoint": (0, 11)}
    return mpc.formulate(model, tuning, inputs=["u"], outputs=["P"], measured=["De"]), box


MODEL = mpc.LinearModel(
    [[0.8, 0.1], [-0.2, 0.6]],
    [[0.5, 0.1], [0.2, -0.4]],
    [[1, 0.3], [0, 1]],
    D=[[0.1, 0], [0, 0.05]],
    E=[[0.3], [0.1]],
    period=1,
    u0=[0.2, -0.1],
    w0=[0.5],
)
WEIGHTS = {"output_weight": [2, 1], "input_weight": [0.1, 0.2], "move_weight": [0.3, 0.1], "state_weight": [0.5, 0]}


def square(soft=None):
    limits = {"p": (-1, 1), "q": (-1, "w"), "a": (None, 0.8)}
    tuning = mpc.Tuning(horizon=3, moves=2, limits=limits, move_limits={"p": (-0.6, 0.6)}, soft=soft, **WEIGHTS)
    programme = mpc.formulate(MODEL, tuning, inputs=["p", "q"], outputs=["a", "b"], measured=["w"])
    return programme, dict.fromkeys(programme.parameters, (-1, 1)) | {"w": (0, 1)}


def draws(programme, box, count):
    return np.random.default_rng(1).uniform(*np.array([box[x] for x in programme.parameters]).T, (count, len(box)))


def test_the_unconstrained_gains_of_the_tank_and_the_engine():
    # From an independent implementation of Eq. 4.
    gains = tank()[0].sensitivity([0, 0.5, 1.3, 5, 5, 10])
    found = [gains[name][0] for name in ("x[0]", "F", "V", "V.setpoint")]
    assert found == pytest.approx([-7.8864, 0.39550, 5.7027, -5.7027], rel=1e-3)
    gains = engine()[0].sensitivity([0.2, 0.6, 2000, 5, 5])
    found = [gains[name][0] for name in ("x[0]", "u.previous", "De", "P")]
    assert found == pytest.approx([2.34, 0.262, -7.6e-6, -8.82], rel=5e-3)


@pytest.mark.parametrize("soft", [None, 50.0])
def test_the_programme_is_the_stated_problem(soft):
    programme, box = square(soft)
    terminal = linalg.solve_discrete_are(MODEL.A, MODEL.B, np.diag([0.5, 0]), np.diag([0.1, 0.2]))

    def rollout(plan, theta):
        x, previous, w, measured, setpoint = np.split(theta, [2, 4, 5, 7])
        u, gap = plan.reshape(2, 2)[[0, 1, 1, 1]], measured - MODEL.C @ x - MODEL.D @ previous
        moves, peaks = np.diff(u[:2], axis=0, prepend=[previous]), []
        cost = ((u[:2] - MODEL.u0) ** 2 @ [0.1, 0.2] + moves**2 @ [0.3, 0.1]).sum()
        for k in range(3):
            x = MODEL.A @ x + MODEL.B @ (u[k] - MODEL.u0) + MODEL.E @ (w - 0.5)
            y = MODEL.C @ x + MODEL.D @ u[k + 1] + gap
            cost += (y - setpoint) ** 2 @ [2, 1] + (x @ terminal @ x if k == 2 else 0.5 * x[0] ** 2)
            peaks.append(y[0] - 0.8)
        room = [*(0.6 - moves[:, 0]), *(0.6 + moves[:, 0])] + ([] if soft else [-x for x in peaks])
        return cost + (soft or 0) * max(*peaks, 0) ** 2, room

    held_back = 0
    for theta in draws(programme, box, 12):
        try:
            move = programme.solve(theta)
        except mpc.InfeasibleError:
            assert soft is None
            continue
        best = optimize.minimize(
            lambda plan, theta=theta: rollout(plan, theta)[0],
            np.zeros(4),
            method="SLSQP",
            bounds=[(-1, 1), (-1, theta[4])] * 2,
            constraints={"type": "ineq", "fun": lambda plan, theta=theta: rollout(plan, theta)[1]},
            tol=1e-13,
        )
        assert move.plan[:4] == pytest.approx(best.x, abs=2e-4)
        held_back += bool(move.active)
    assert held_back >= 4


@pytest.mark.parametrize("case", [tank, engine, square])
@pytest.mark.slow
def test_the_explicit_law_is_the_online_programme(case):
    programme, box = case()
    law, feasible = mpc.explicit_law(programme, box), []
    for theta in draws(programme, box, 400):
        # HiGHS decides feasibility, so that neither the law nor daqp is its own judge.
        limits = programme.W, programme.Z @ np.append(theta, 1)
        feasible.append(optimize.linprog(np.zeros(len(programme.H)), *limits, bounds=(None, None)).status == 0)
        if feasible[-1]:
            assert law(theta) == pytest.approx(programme.solve(theta).inputs, abs=1e-8, rel=0)
            continue
        for solver in (law, programme.solve):
            with pytest.raises(mpc.InfeasibleError):
                solver(theta)
    assert 0 < sum(feasible) < len(feasible)


def test_the_sensitivity_to_the_design_is_the_slope():
    programme, box = square()
    theta = dict.fromkeys(box, 0.0) | {"w": 0.1, "b.setpoint": -1.0, "x[0]": 0.3}
    assert programme.solve(theta).active
    slope = (programme.solve(theta | {"w": 0.1001}).inputs - programme.solve(theta).inputs) / 1e-4
    assert programme.sensitivity(theta)["w"] == pytest.approx(slope, abs=1e-8)
    narrow = {name: (x - 0.05, x + 0.05) for name, x in theta.items()}
    assert mpc.explicit_law(programme, narrow).sensitivity(theta)["w"] == pytest.approx(slope, abs=1e-8)


def test_an_infeasible_programme_names_the_limits_in_conflict():
    with pytest.raises(mpc.InfeasibleError, match="no move holds V <= size together with a <= 1") as caught:
        tank()[0].solve([0, 0.5, 5, 4.99, 5, 5])
    assert caught.value.limits == ("V <= size", "a <= 1")


def test_enumeration_shows_progress_and_stops_at_its_cap():
    heard = []
    with pytest.raises(SolverError, match="cap of 7 regions"):
        mpc.explicit_law(*engine(), max_regions=7, progress=lambda found, waiting: heard.append(found))
    assert heard == list(range(1, 8))


def test_a_law_survives_its_file_and_draws_its_partition(tmp_path):
    programme, box = tank()
    law, path = mpc.explicit_law(programme, box), tmp_path / "law.json"
    law.save(path)
    theta = [0, 0.5, 1.3, 5, 5.01, 10]
    assert mpc.ExplicitLaw.load(path)(theta) == law(theta)
    path.write_text(path.read_text(), encoding="utf-16")
    assert mpc.ExplicitLaw.load(path).to_dict() == law.to_dict()
    with pytest.raises(InputError, match="F = 6 lies outside"):
        law([0, 0.5, 6, 5, 5, 10])
    patches = law.plot("V", "V.setpoint", {"size": 8}).axes[0].patches
    inside = [[patch.get_path().contains_point(point) for patch in patches] for point in ((2, 7), (7, 2), (9.5, 5))]
    assert np.sum(inside, axis=1).tolist() == [1, 1, 0] and inside[0] != inside[1]


@pytest.fixture(scope="module")
def stored_law():
    return mpc.explicit_law(*tank()).to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, '"format": 1, not 2'),
        ({"kind": None}, "no explicit law"),
        ({"regions": []}, "at least one region"),
        ({"regions": [{"gain": [[1]]}]}, "damaged"),
        ({"inputs": ["a", "b"]}, "gain of region 0"),
        ({"box": [[0, float("nan")]] * 6}, "non-finite"),
    ],
)
def test_a_damaged_law_is_refused(tmp_path, stored_law, change, message):
    (tmp_path / "law.json").write_text(json.dumps(stored_law | change))
    with pytest.raises(InputError, match=message):
        mpc.ExplicitLaw.load(tmp_path / "law.json")


def test_bad_formulations_are_refused():
    delayed = mpc.LinearModel(np.eye(3, k=1) + np.diag([0.5, 0, 0]), [[0], [0], [1]], [[1, 0, 0]], period=1)
    names = {"inputs": ["u"], "outputs": ["y"]}
    with pytest.raises(InputError, match="inside the dead time"):
        mpc.formulate(delayed, mpc.Tuning(horizon=2, move_weight=1), **names)
    with pytest.raises(InputError, match="does not fix every move"):
        mpc.formulate(delayed, mpc.Tuning(horizon=3, moves=2), **names)
    with pytest.raises(InputError, match='limit on "Y"'):
        mpc.formulate(delayed, mpc.Tuning(horizon=3, limits={"Y": (0, 1)}), **names)
