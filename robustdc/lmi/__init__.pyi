# The public names. `__init__.py` loads each from here on first use.
from .affine import AffineSystem as AffineSystem
from .gains import GainBound as GainBound, gamma as gamma, peak_gain as peak_gain
from .stability import Stability as Stability, quadratic_stability as quadratic_stability
