"""One worst-case evaluation of the two-loop tank beside the source's recipe, at its design of Table 4.2.

Both bound the four limited signals at one hot flow. The library also replays each side's critical profile.
"""

import dataclasses

from baselines import recipe, tank
from measuring import once, ratio, seconds

import robustdc as rdc

DESIGN, FLOW = (0.9133, -16.3809, 3.99, 335.68, -1.7122, 8.01), 0.15
LAGS, SAMPLE = 50, 0.1

if __name__ == "__main__":
    (h, errors), fitting = once(lambda: recipe.identify(DESIGN, FLOW, LAGS, SAMPLE))
    bounds, solving = once(lambda: list(map(recipe.skewed_mu, h, errors)))
    problem = rdc.designs.load("mixing-tank-2")
    plant = dataclasses.replace(problem.plant, constants={**problem.plant.constants, "Fh": FLOW})
    problem, analyze = dataclasses.replace(problem, plant=plant, uncertain={}), rdc.analyze
    arguments = problem, dict(zip(tank.DECISIONS, DESIGN, strict=True)), rdc.Mu(lags=LAGS)
    result, first = once(lambda: analyze(*arguments))
    later = seconds(lambda: analyze(*arguments))
    print(f"One evaluation of the two-loop tank by mu, with {LAGS} lags")
    print(f"  the recipe: {fitting:.2f} s to simulate and fit, {solving:.2f} s in SCS")
    for name, rest, bound in zip(tank.SIGNALS, tank.rest(DESIGN, FLOW), bounds, strict=True):
        ours = max(abs(end - rest) for end in result.signals[name].envelope)
        print(f"  {name} moves by up to {bound:.4g} by the recipe, and {ours:.4g} by robustdc")
    ratio("rdc.analyze", later, fitting + solving)
    ratio("its first call, which compiles the model", first, fitting + solving)
    ratio("against the recipe with the closed form in place of the SDP", later, fitting)
