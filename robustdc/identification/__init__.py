"""Uncertain linear models from input and output records.

Records are shaped (samples, channels), and a flat array is one channel. Output sample k answers input samples up to k.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
