"""A textbook problem that the tests and the benchmarks share."""

import control
import numpy as np


def distillation():
    """The column of Skogestad and Postlethwaite, Multivariable Feedback Control, section 8.11.3."""
    steady, identity = np.array([[87.8, -86.4], [108.2, -109.6]]), np.eye(2)

    def twice(top, bottom):
        return control.append(*[control.ss(control.tf(top, bottom))] * 2)

    plant, controller = twice(1, [75, 1]) * steady, twice([52.5, 0.7], [1, 1e-5]) * np.linalg.inv(steady)
    # Inputs: the perturbation, the disturbance, the moves. Outputs: the moves, and the error twice.
    error = np.vstack([0 * identity, identity, identity])
    moves = np.hstack([0 * identity, 0 * identity, identity])
    open_loop = error * plant * np.hstack([identity, 0 * identity, identity])
    open_loop += error @ np.roll(moves, -2, axis=1) + np.eye(6, 2) @ moves
    return control.append(twice([1, 0.2], [0.5, 1]), twice([5, 0.5], [10, 1e-5])) * open_loop.lft(-controller, 2, 2)
