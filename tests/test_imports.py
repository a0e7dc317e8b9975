"""A command loads only what it uses; and what stands in for SciPy to that end gives SciPy's answers."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg

from robustdc.lmi.polytope import powers_of_two
from robustdc.simulation.integrators.compiler import compilers
from robustdc.simulation.linear import LinearLoop

UNUSED = {
    *(f"scipy.{name}" for name in ("linalg", "optimize", "integrate", "sparse", "special", "signal", "stats")),
    *(f"robustdc.{name}" for name in ("ssv.matrix", "lmi.gains", "mpc.explicit", "identification.logged")),
    *("clarabel", "control", "pandas", "matplotlib", "jinja2"),
}


@pytest.mark.slow
@pytest.mark.skipif(not compilers(), reason="needs a C compiler")
def test_a_small_design_leaves_the_large_modules_unloaded():
    code = "import atexit, sys, robustdc.cli; atexit.register(lambda: print(*sys.modules)); robustdc.cli.main()"
    printed = subprocess.check_output([sys.executable, "-c", code, "design", "mixing-tank-2"], text=True)
    loaded = set(printed.splitlines()[-1].split())
    assert "casadi" in loaded and not loaded & UNUSED


def test_small_matrices_are_balanced_as_by_lapack():
    rng = np.random.default_rng(0)
    for n in rng.integers(1, 9, 300):
        A = rng.normal(size=(n, n)) * 10.0 ** rng.uniform(-5, 5, (n, n)) * (rng.random((n, n)) < rng.uniform(0.3, 1))
        assert powers_of_two(A).tolist() == linalg.matrix_balance(A, permute=False, separate=True)[1][0].tolist()


@pytest.mark.parametrize("time", [0, 1e-9, 0.3, 50])
def test_the_transition_matrix_is_the_exponential(time):
    ringing = np.array([[-0.1, 7, 0], [-7, -0.1, 1], [0, 0, -0.1]])
    repeated, stiff = np.eye(3, k=1) * 5 - np.eye(3), np.diag([-1e9, -1, -1e-3])
    for A in (ringing, repeated, stiff):
        found = LinearLoop(A, A, A, A, 0).transition(time)
        assert found == pytest.approx(linalg.expm(A * time), abs=1e-12)


def test_a_library_that_loads_during_a_study_has_one_thread_until_its_end():
    code = """
import os, numpy, threadpoolctl
from robustdc.parallel.threads import one_thread
def counts():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info()}
before = counts()
with one_thread():
    import scipy.linalg
    assert counts() <= {1}
assert counts() == before and os.environ["OPENBLAS_NUM_THREADS"] == "2"
"""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "2")
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | threads)
