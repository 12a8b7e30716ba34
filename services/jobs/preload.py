"""Imported by the fork server alone: loads all that a station's process will need."""

import gc

from services.jobs import execution  # noqa: F401
from services.jobs.pool import leave_signals_to_the_worker
from services.jobs.warm_up import warm_up

leave_signals_to_the_worker()
warm_up()
# A collection in a fork would write to every object that it inherited, and so copy the memory that they share.
gc.freeze()
