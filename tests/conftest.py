import os
from pathlib import Path

# The matrices are small, and the tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiled models are kept for the next run of the tests, and out of the user's own cache.
os.environ.setdefault("ROBUSTDC_CACHE", str(Path(__file__).parents[1] / ".models_cache"))
