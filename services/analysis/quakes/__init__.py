"""Earthquakes in high-rate series: picking, association, location and magnitude, with nothing from the future."""
