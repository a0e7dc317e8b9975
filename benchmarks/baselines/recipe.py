"""One worst case of the tank as Ricardez-Sandoval 2008, chapter 5, finds it: a PRBS run, least squares, an SDP."""

import cvxpy as cp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import toeplitz
from scipy.signal import max_len_seq

from baselines import tank


def identify(design, Fh, lags, dt):
    """Return the FIR coefficients of each signal per amplitude of the disturbance, and two standard errors."""
    bits, x, path = 2.0 * max_len_seq(8)[0] - 1, tank.rest(design, Fh), []
    options = {"method": "LSODA", "rtol": 1e-7, "atol": 1e-8}
    for Th in (tank.HOT + tank.AMPLITUDE * bits).tolist():
        x = solve_ivp(tank.rates, (0, dt), x, args=(design, Fh, Th), **options).y[:, -1]
        path.append(x)
    moved, past = tank.signals(np.transpose(path), design).T - tank.rest(design, Fh), toeplitz(bits, np.zeros(lags))
    fit, squares = np.linalg.lstsq(past, moved)[:2]
    variances = np.outer(squares / (len(bits) - lags), np.diag(np.linalg.inv(past.T @ past)))
    return fit.T, 2 * np.sqrt(variances)


def skewed_mu(h, errors):
    """Return the upper bound with D and G scalings, by SCS. The coefficients are normalised first."""
    n, unit = len(h), np.abs(h).sum()
    M = np.zeros((2 * n + 1, 2 * n + 1))
    M[:n, -1], M[n:-1, :n], M[-1, :-1] = 1, np.eye(n), np.append(h, errors) / unit
    d, g, square = cp.Variable(2 * n, nonneg=True), cp.Variable(2 * n), cp.Variable()
    twist = cp.diag(cp.hstack([g, 0])) @ M
    form = M.T @ cp.diag(cp.hstack([d, 1])) @ M + 1j * (twist - twist.T) - cp.diag(cp.hstack([d, square]))
    cp.Problem(cp.Minimize(square), [form << 0]).solve(solver="SCS")
    return unit * np.sqrt(square.value)
