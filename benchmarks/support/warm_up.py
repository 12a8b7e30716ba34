"""Loading the kernels before anything is timed."""

from services.analysis.compiled.finding import all_kernels
from services.analysis.compiled.kernels import load


def warm_up() -> None:
    """Load every kernel, so that no later call waits for the compiler."""
    load(all_kernels())
