"""Series as continuous functions of time, and a network as a field in space and time (Whittier et al. 2017)."""
