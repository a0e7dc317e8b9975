"""The Tennessee Eastman plant, and the studies that design it together with its control.

The plant is that of J. J. Downs and E. F. Vogel, Comput. Chem. Eng. 17 (1993) 245-255. The operating point and the
control are those of N. L. Ricker, Comput. Chem. Eng. 19 (1995) 949-959 and J. Process Control 6 (1996) 205-221.
"""

from functools import partial

from robustdc.designs.tennessee_eastman import cases, steps
from robustdc.designs.tennessee_eastman.control import closed_loop
from robustdc.designs.tennessee_eastman.flowsheet import plant
from robustdc.designs.tennessee_eastman.published import PUBLISHED
from robustdc.designs.tennessee_eastman.sampling import sampled, sampled_extremes

__all__ = ["CASES", "PUBLISHED", "closed_loop", "plant", "sampled", "sampled_extremes"]

CASES = {
    "te-reactor-a": (cases.reactor_a, "Tennessee Eastman reactor and four loops; A varies in the feed"),
    "te-reactor-ab": (cases.reactor_ab, "The same with A and B varying"),
    "te-reactor-a-25h": (partial(cases.for_25_hours, cases.reactor_a), "te-reactor-a over 25 h, as in the source"),
    "te-reactor-ab-25h": (partial(cases.for_25_hours, cases.reactor_ab), "te-reactor-ab over 25 h"),
    "te-reactor-uncertain": (cases.reactor_uncertain, "te-reactor-ab with one reaction's rate uncertain"),
    "te-tuning-only": (cases.tuning_only, "A and B varying in the original reactor: set points and tuning only"),
    "te-plant-a": (cases.plant_a, "The whole Tennessee Eastman plant, 46 decisions; A varies in the feed"),
    "te-plant-ab": (cases.plant_ab, "The whole plant with A and B varying"),
    "te-plant-a-sampled": (partial(cases.with_analysers, cases.plant_a), "te-plant-a with delayed analysers"),
    "te-plant-ab-sampled": (partial(cases.with_analysers, cases.plant_ab), "te-plant-ab with delayed analysers"),
    "te-steps-reactor": (steps.reactor, "Tennessee Eastman reactor and four loops under five given steps"),
    "te-steps-alternating": (steps.alternating, "The same with A alternating between its ends"),
    "te-steps-plant": (steps.whole_plant, "The whole plant under the five steps"),
}
