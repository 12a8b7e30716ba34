"""Imported by the fork server alone: loads all that a station's process will need."""

import gc
import signal

from services.jobs import execution  # noqa: F401
from services.jobs.warm_up import warm_up

# Ctrl-C reaches the whole process group, and is for the parent to act on.
signal.signal(signal.SIGINT, signal.SIG_IGN)
warm_up()
# A collection in a fork would write to every object that it inherited, and so copy the memory that they share.
gc.freeze()
