"""How stations move: trajectories, velocities and offsets."""
