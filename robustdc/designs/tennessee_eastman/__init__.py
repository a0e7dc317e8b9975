"""The Tennessee Eastman plant, and the studies that design it together with its control.

The plant is that of J. J. Downs and E. F. Vogel, Comput. Chem. Eng. 17 (1993) 245-255. The operating point and the
control are those of N. L. Ricker, Comput. Chem. Eng. 19 (1995) 949-959 and J. Process Control 6 (1996) 205-221.
"""

from robustdc.designs.tennessee_eastman import cases
from robustdc.designs.tennessee_eastman.control import closed_loop
from robustdc.designs.tennessee_eastman.flowsheet import plant

__all__ = ["CASES", "closed_loop", "plant"]

CASES = {
    "te-reactor-a": (cases.reactor_a, "Tennessee Eastman reactor and four loops; A varies in the feed"),
    "te-reactor-ab": (cases.reactor_ab, "The same with A and B varying"),
    "te-tuning-only": (cases.tuning_only, "The same in the original reactor: set points and tuning only"),
    "te-plant-a": (cases.plant_a, "The whole Tennessee Eastman plant, 46 decisions; A varies in the feed"),
    "te-plant-ab": (cases.plant_ab, "The whole plant with A and B varying"),
}
