"""Loading the kernels ahead of the first job."""

from collections.abc import Iterator
from contextlib import contextmanager

from services.analysis.compiled.finding import all_kernels
from services.analysis.compiled.kernels import loading

# Most analyses fit a station's trajectory or its model. These are the packages and modules with the kernels for that.
_USUALLY_NEEDED = tuple(f"services.analysis.{name}" for name in ("hmm", "motion", "modes.drift", "modes.grid"))


@contextmanager
def warming_up() -> Iterator[None]:
    """Load the kernels that are cached, and compile those that most analyses need while a block runs.

    The others are compiled at their first call.
    """
    kernels = all_kernels()
    with loading(kernel for kernel in kernels if kernel.module.startswith(_USUALLY_NEEDED)):
        yield
    for kernel in kernels:
        kernel.load_if_cached()
