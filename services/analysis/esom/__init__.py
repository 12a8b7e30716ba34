"""Clustering stations by the shape of their signals, with an evolving self-organising map (Popovici et al.)."""
