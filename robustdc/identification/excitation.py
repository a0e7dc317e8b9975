"""Test signals."""

from __future__ import annotations

import numpy as np

from robustdc._values import Array, whole

MAX_SAMPLES, _MAX_ENTRIES = 2**22 - 1, 50_000_000


def prbs(samples: int, channels: int = 1, *, clock: int = 1, seed: int = 0) -> Array:
    """Return one period of a maximum-length pseudo-random binary sequence of ±1, shaped (samples, channels).

    The channels are evenly shifted copies, so they are uncorrelated over lags up to the period divided by their number.

    Parameters
    ----------
    samples
        The least length; the period is the next `clock * (2**n - 1)`.
    channels
        The number of inputs.
    clock
        Samples per bit. More than one moves the power to low frequencies.
    seed
        Chooses where in the period the sequence starts.

    Examples
    --------
    >>> prbs(100, 2).shape
    (127, 2)
    """
    bits = max(-(-whole(samples, "samples", most=MAX_SAMPLES) // whole(clock, "clock")), 3).bit_length()
    whole(int(clock) * (2**bits - 1) * whole(channels, "channels"), "The period times the channels", most=_MAX_ENTRIES)
    sequence = _maximum_length(bits)
    first = int(np.random.default_rng(whole(seed, "seed", least=0)).integers(len(sequence)))
    shifts = first + np.arange(whole(channels, "channels", most=len(sequence))) * (len(sequence) // channels)
    return np.repeat(np.column_stack([np.roll(sequence, shift) for shift in shifts]), clock, axis=0)


def _maximum_length(bits: int) -> Array:
    from scipy.signal import max_len_seq  # slow to import

    return np.asarray(2.0 * max_len_seq(bits)[0] - 1)
