"""Change points in the series of any sensor: shifts of level, and changes of slope and of noise.

`pieces.find_pieces` is the way in. Nothing here knows a unit, a calendar or what is measured.
"""
