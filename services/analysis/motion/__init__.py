"""How stations move: trajectories, velocities and offsets.

Start at `trajectory.py`. It weighs a station's epochs (`observations.py`), searches them for terms (`search.py`), reads
those as changes (`interpretation.py`), and fits their sizes and the noise (`estimation.py`).

`trend.py` is the quicker fit that other methods use to remove the steady motion and to find steps. `midas.py` and
`offsets.py` rest on medians alone.
"""
