"""Tune a heater's temperature loop from two logged tests, so that it holds for every model that the logs allow.

Run it with `python examples/logged_heater.py`, or with `robustdc design examples/logged_heater.py`. Seconds, %, m³/h
and °C. The logs are simulated: a lag of 8 minutes, with a gain from the steam of 0.75 on Monday and 0.85 on Friday.
"""

from pathlib import Path

import robustdc as rdc
from robustdc.identification import identify

logs = Path(__file__).parent / "logs"
model = identify([logs / "monday.csv", logs / "friday.csv"], inputs=["steam", "flow"], outputs="T", bridge=1)

problem = rdc.Problem(
    rdc.Plant.from_identified(model),
    controllers=[rdc.PI("T", "steam", setpoint=70.0, gain="gain", reset="reset", period=model.sample_time)],
    disturbances={"flow": rdc.Bounded(18, 22)},
    decisions={"gain": rdc.Real(0.1, 10, start=1), "reset": rdc.Real(120, 3600, start=900)},
    limits={"steam": (45, 55)},
    cost=lambda s: s.T.max - 70,
    name="logged-heater",
)

if __name__ == "__main__":
    print(model)
    print(rdc.design(problem))
