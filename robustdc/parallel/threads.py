"""One thread for linear algebra: the matrices are small, and more would change the rounding."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

#: The environment in which a library starts with one thread.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded, and those that load meanwhile, as SciPy's does at its first use.

    Afterwards the former have their own number of threads again, and the latter the largest of those.
    """
    libraries = ThreadpoolController()
    threads = {library.filepath: library.num_threads for library in libraries.lib_controllers}
    environment = {name: os.environ.get(name) for name in ONE_THREAD}
    os.environ.update(ONE_THREAD)
    try:
        with libraries.limit(limits=1):
            yield
    finally:
        for name, before in environment.items():
            if before is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = before
        if (most := max(threads.values(), default=1)) > 1:
            for library in ThreadpoolController().lib_controllers:
                if library.filepath not in threads:
                    library.set_num_threads(most)
