"""Modes of a station: HMMs applied to real series, with their gaps, trends and spikes."""
