"""Series as continuous functions of time, and a network as a field in space and time (Liang et al. 2016)."""
