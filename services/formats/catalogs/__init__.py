"""Lists of stations, steps and earthquakes."""
