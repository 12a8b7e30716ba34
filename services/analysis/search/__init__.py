"""Searching series for a signal like a given example, which is called the snippet.

`finder.py` is the way in. `hamming.py` is the published method. The default method finds what in the snippet is signal
(`signal.py`), makes templates of it (`shape.py`), and compares every window with those (`matching.py`). It also
takes the snippet's waveform (`waveform.py`), and tells how much of each window that explains (`matched_filter.py`).
"""
