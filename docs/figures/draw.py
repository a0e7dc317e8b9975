"""Draws the manual's pictures, from the problems on its own pages. An argument names another folder for them."""

import functools
import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

import robustdc as rdc

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import manual

BLUE, GREY, RED = "#1f5fa8", "#777777", "#c0392b"
#: In hours: when the tank's feed rises, and when its picture ends.
JUMP, END = 30, 45
STYLE = {
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "font.family": "sans-serif",
    "svg.hashsalt": "robustdc",
}


@functools.cache
def first_example(page):
    """Return the names that a page's first block defines."""
    names = {}
    exec(next(text for language, text in manual.blocks(manual.ROOT / "docs" / page) if language == "python"), names)
    return names


def axes(rows=1, columns=1, height=2.7, **options):
    figure = Figure((7, height), layout="constrained")
    return figure, figure.subplots(rows, columns, sharex=True, **options)


def limit(ax, value):
    ax.axhline(value, color=RED, linestyle="--", linewidth=1)
    ax.annotate("limit", (1, value), xycoords=("axes fraction", "data"), ha="right", va="bottom", color=RED)


def tank_runs(result):
    """Return the tank under a step and under its simplest worst feed, which both rise at the same time."""
    problem = first_example("tutorial.md")["problem"]
    worst = result.signals["level"].simplest[1]
    times, feed = np.array(worst.times), np.array(worst.disturbances["feed"])
    last_low = np.flatnonzero(feed < 10)[-1]
    times = times + JUMP - times[last_low]
    longer = {"times": [0, times[0], *times, END], "disturbances": {"feed": [10, 10, *feed, feed[-1]]}}
    step = {"times": [0, JUMP, JUMP, END], "disturbances": {"feed": [10, 10, 12, 12]}}
    return [rdc.simulate(problem, result, **history) for history in (step, longer)]


def draw_tank(feed, level, result):
    for run, colour, label in zip(tank_runs(result), (GREY, BLUE), ("step test", "worst case"), strict=True):
        feed.plot(run.times, run["feed"], colour, label=label)
        level.plot(run.times, run["level"], colour)
    limit(level, 2.4)
    limit(level, 1.6)
    level.set(xlabel="time, h", xlim=(0, END), ylim=(1.45, 2.6))


def overview():
    problem = first_example("tutorial.md")["problem"]
    figure, (feeds, levels) = axes(2, 2, height=3.1, sharey="row", height_ratios=(1, 2.2))
    results = {"First guess": rdc.verify(problem), "Designed": rdc.design(problem)}
    for feed, level, (title, result) in zip(feeds, levels, results.items(), strict=True):
        draw_tank(feed, level, result)
        feed.set_title(f"{title}: {result.decisions['area']:.1f} m², gain {result.decisions['gain']:.1f}")
    feeds[0].set_ylabel("feed, m³/h")
    levels[0].set_ylabel("level, m")
    figure.legend(handles=feeds[0].lines, loc="outside lower center", ncols=2)
    return figure


def worst_case():
    figure, (feed, level) = axes(2, height=3.4, height_ratios=(1, 2))
    draw_tank(feed, level, rdc.verify(first_example("tutorial.md")["problem"]))
    feed.set_ylabel("feed, m³/h")
    level.set_ylabel("level, m")
    feed.legend(loc="lower right")
    return figure


def trade_off():
    return rdc.sweep(first_example("tutorial.md")["problem"], "feed.high", [11, 11.5, 12, 12.5]).plot()


def result():
    return first_example("results.md")["result"].plot()


def back_off():
    problem, designed = (first_example("back-off.md")[name] for name in ("problem", "result"))
    figure, ax = axes()
    designs = {"steady-state optimum": (rdc.steady_state_design(problem), GREY), "backed off": (designed, BLUE)}
    for label, (design, colour) in designs.items():
        run = rdc.simulate(problem, design)
        ax.plot(run.times, run["level"], colour, label=label)
    limit(ax, problem.limits["level"][0])
    ax.set(xlabel="time", ylabel="level")
    ax.legend(loc="lower left")
    return figure


def batch():
    problem, designed = (first_example("batch.md")[name] for name in ("problem", "result"))
    figure, ax = axes()
    witness = designed.signals["T"].simplest[1]  # it ends at the peak, so its last level is held from there
    coolant = [*witness.disturbances["coolant"], witness.disturbances["coolant"][-1]]
    worst = rdc.simulate(problem, designed, times=[*witness.times, problem.duration], disturbances={"coolant": coolant})
    nominal = rdc.simulate(problem, designed)
    ax.plot(nominal.times, nominal["T"], GREY, label="nominal coolant")
    ax.plot(worst.times, worst["T"], BLUE, label="worst coolant")
    limit(ax, problem.limits["T"][1])
    ax.set(xlabel="time, h", ylabel="T, K")
    ax.legend(loc="lower center")
    return figure


def proof():
    tank = first_example("proof.md")["tank"]
    figure, ax = axes()
    run = rdc.simulate(tank, times=[0, 15, 15, 30, 30, 40], disturbances={"F": [1.2, 1.2, 0.8, 0.8, 1, 1]})
    ax.axhspan(*rdc.prove(tank).signals["h"], color=BLUE, alpha=0.12, linewidth=0, label="proved range")
    ax.plot(run.times, run["h"], BLUE, label="one history")
    limit(ax, tank.limits["h"][1])
    ax.set(xlabel="time", ylabel="h", ylim=(0.5, 1.55))
    ax.legend(loc=(0.03, 0.14))
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for draw in (overview, worst_case, trade_off, result, back_off, batch, proof):
        with mpl.rc_context(STYLE):
            draw().savefig(folder / f"{draw.__name__.replace('_', '-')}.svg", metadata={"Date": None, "Creator": None})
