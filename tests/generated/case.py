"""A model in engineering units, as a problem for the library."""

from dataclasses import dataclass, replace

import numpy as np

import robustdc as rdc

from .model import Model, Worst, highest, lags, log_uniform

LARGE_SHARE = 0.1  # of the plants get a train of vessels downstream
MOST_STATES = 40


@dataclass(frozen=True)
class Unit:
    """An engineering value is `offset + scale * deviation`."""

    offset: float
    scale: float

    @classmethod
    def draw(cls, rng, sign=1):
        scale = log_uniform(rng, 1e-2, 1e2)
        return cls(scale * log_uniform(rng, 1, 50) * (rng.random() < 0.75), sign * scale)

    def value(self, deviation):
        return self.offset + self.scale * deviation

    def deviation(self, value):
        return (value - self.offset) / self.scale


@dataclass(frozen=True)
class Coordinates:
    """How the library sees a model. None of this changes the truth.

    `downstream` holds the time constants of further lags, which follow the first state and act on nothing. `mixing` is
    an orthogonal matrix that mixes all the states, or None.
    """

    time: float
    states: tuple[Unit, ...]
    disturbances: dict[str, Unit]
    parameters: dict[str, float]
    signal: Unit
    measurement: Unit
    valve: Unit
    downstream: tuple[float, ...]
    mixing: np.ndarray | None

    @classmethod
    def draw(cls, rng, model):
        time = log_uniform(rng, 1e-2, 1e3)
        room = MOST_STATES - model.order
        large = rng.random() < LARGE_SHARE and model.size < 10
        downstream = log_uniform(rng, 0.3, 30, rng.integers(10, room + 1) if large else 0)
        size = model.size + len(downstream)
        mixed = rng.random() < (0.6 if large else 0.2)
        return cls(
            time=time,
            states=tuple(Unit.draw(rng) for _ in range(size)),
            disturbances={f"d{i}": Unit.draw(rng, rng.choice([-1, 1])) for i in range(len(model.disturbances))},
            parameters={
                name: time if name == model.dead_time else log_uniform(rng, 0.1, 100) for name in model.parameters
            },
            signal=Unit.draw(rng, rng.choice([-1, 1])),
            measurement=Unit.draw(rng),
            valve=Unit.draw(rng, rng.choice([-1, 1])),
            downstream=tuple(downstream.tolist()),
            mixing=np.linalg.qr(rng.normal(size=(size, size)))[0] if mixed else None,
        )


@dataclass(frozen=True)
class Case:
    """A plant with one limited signal, whose worst value is known. `variant` names its structure within the kind."""

    kind: str
    seed: int
    variant: str
    model: Model
    worst: Worst
    coordinates: Coordinates
    signal: str = "y"

    @property
    def sign(self):
        """+1 if the limit is an upper one, and -1 if it is a lower one."""
        return 1 if self.coordinates.signal.scale > 0 else -1

    @property
    def rest(self):
        """The signal at the nominal steady state."""
        return float(self.coordinates.signal.offset)

    @property
    def truth(self):
        """The signal's worst value over all admissible histories and parameters; infinite if it has no bound."""
        return float(self.coordinates.signal.value(self.worst.value))

    @property
    def states(self):
        """The number of the plant's states."""
        return len(self.coordinates.states)

    def enlarged(self, count):
        """Return the case with `count` lags downstream, and all its states mixed. Fifty make its runs dear."""
        rng, size = np.random.default_rng(self.seed), self.model.size + count
        coordinates = replace(
            self.coordinates,
            downstream=tuple(rng.uniform(0.3, 3, count).tolist()),
            states=tuple(Unit.draw(rng) for _ in range(size)),
            mixing=np.linalg.qr(rng.normal(size=(size, size)))[0],
        )
        return replace(self, coordinates=coordinates)

    def limit(self, share):
        """Return the limit that lies `share` of the way to the truth, or to a generous value if that is infinite."""
        reach = self.worst.value if np.isfinite(self.worst.value) else self.worst.generous
        return float(self.coordinates.signal.value(share * reach))

    def share(self, value):
        """The inverse of `limit`."""
        return (value - self.rest) / (self.limit(1) - self.rest)

    def history(self):
        """Return the `times`, `disturbances` and `parameters` that attain the truth, or pass every `limit`."""
        units, worst = self.coordinates, self.worst
        columns = zip(units.disturbances.items(), worst.levels.T, strict=True)
        disturbances = {name: unit.value(column) for (name, unit), column in columns}
        parameters = {name: units.parameters[name] * value for name, value in worst.parameters.items()}
        return units.time * worst.times, disturbances, parameters

    def replay(self, times, disturbances, parameters):
        """Return the signal's extreme on the limited side, simulated without the library."""
        peak = highest(self.model, *self._dimensionless(times, disturbances, parameters))
        return float(self.coordinates.signal.value(peak))

    def admits(self, times, disturbances, parameters, *, tolerance=1e-6):
        """Return whether a history and parameter values keep to their ranges, holds and rate limits."""
        times, levels, p = self._dimensionless(times, disturbances, parameters)
        inside = all(
            low - tolerance <= p[name] <= high + tolerance for name, (low, high) in self.model.parameters.items()
        )
        columns = zip(self.model.disturbances, levels.T, strict=True)
        return inside and all(_admissible(bounds, times, column, tolerance) for bounds, column in columns)

    def problem(self, limit):
        """Return the problem of holding the signal on the near side of `limit`."""
        model, units = self.model, self.coordinates
        ranges = zip(units.disturbances.items(), model.disturbances, strict=True)
        return rdc.Problem(
            self._plant(),
            controllers=[self._controller()] if model.loop else [],
            disturbances={name: _bounded(bounds, unit, units.time) for (name, unit), bounds in ranges},
            uncertain={
                name: rdc.Interval(units.parameters[name] * low, units.parameters[name] * high)
                for name, (low, high) in model.parameters.items()
            },
            limits={self.signal: (None, limit) if self.sign > 0 else (limit, None)},
            cost=lambda s: 1.0,
            name=f"{self.kind}-{self.seed}",
        )

    def _dimensionless(self, times, disturbances, parameters):
        units = self.coordinates
        times = np.asarray(times, float) / units.time
        columns = [
            np.broadcast_to(unit.deviation(np.asarray(disturbances.get(name, unit.offset), float)), times.shape)
            for name, unit in units.disturbances.items()
        ]
        p = {
            name: parameters[name] / units.parameters[name] if name in parameters else (low + high) / 2
            for name, (low, high) in self.model.parameters.items()
        }
        return times, np.column_stack(columns), p

    def _plant(self):
        model, units = self.model, self.coordinates
        states = {f"x{i}": unit for i, unit in enumerate(units.states)}

        def deviations(v):
            x = [unit.deviation(v[name]) for name, unit in states.items()]
            return x if units.mixing is None else _product(units.mixing.T, x)

        def parameters(v):
            return {name: v[name] / scale for name, scale in units.parameters.items()}

        def outputs(v):
            x = deviations(v)
            signals = {self.signal: units.signal.value(model.signal(x[: model.size], parameters(v)))}
            if model.loop or model.dead_time:
                signals["measured"] = units.measurement.value(x[model.measured])
            return signals

        def dynamics(v):
            x = deviations(v)
            d = [unit.deviation(v[name]) for name, unit in units.disturbances.items()]
            if model.loop:
                u = units.valve.deviation(v.valve)
            else:
                u = units.measurement.deviation(v.late) if model.dead_time else None
            rates = [*model.rates(x[: model.size], d, parameters(v), u), *lags(x[0], x[model.size :], units.downstream)]
            if units.mixing is not None:
                rates = _product(units.mixing, rates)
            return {
                name: unit.scale / units.time * rate for (name, unit), rate in zip(states.items(), rates, strict=True)
            }

        delays = {}
        if model.dead_time:
            time = model.dead_time if isinstance(model.dead_time, str) else units.time * model.dead_time
            delays["late"] = rdc.Delay("measured", time)
        return rdc.Plant(
            dynamics,
            states={name: unit.offset for name, unit in states.items()},
            inputs={"valve": units.valve.offset} if model.loop else {},
            outputs=outputs,
            delays=delays,
        )

    def _controller(self):
        loop, units = self.model.loop, self.coordinates
        return rdc.PI(
            "late" if self.model.dead_time else "measured",
            "valve",
            setpoint=units.measurement.offset,
            gain=loop.gain * units.valve.scale / units.measurement.scale,
            reset=loop.reset and loop.reset * units.time,
            clip=loop.clip and tuple(sorted(map(units.valve.value, loop.clip))),
            anti_windup=loop.tracking * units.time if loop.tracking else False,
            period=loop.period and loop.period * units.time,
        )


def _product(matrix, values):
    """`matrix @ values`, for a list of numbers or of traced values."""
    return [sum(entry * value for entry, value in zip(row, values, strict=True)) for row in matrix.tolist()]


def _bounded(bounds, unit, time):
    return rdc.Bounded(
        *sorted([unit.value(bounds.low), unit.value(bounds.high)]),
        nominal=unit.offset,
        hold=bounds.hold and bounds.hold * time,
        rate=bounds.rate and bounds.rate * abs(unit.scale) / time,
    )


def _admissible(bounds, times, levels, tolerance):
    slack = tolerance * (bounds.high - bounds.low)
    if levels.min() < bounds.low - slack or levels.max() > bounds.high + slack:
        return False
    changes = np.abs(np.diff(levels, prepend=0.0))
    durations = np.diff(times, prepend=times[0])
    if bounds.hold:
        moves = changes > slack
        counts = times[moves] / bounds.hold
        if np.any(np.abs(counts - np.round(counts)) + durations[moves] / bounds.hold > tolerance):
            return False
        durations = bounds.hold
    return bounds.rate is None or bool(np.all(changes <= bounds.rate * durations * (1 + tolerance) + slack))
