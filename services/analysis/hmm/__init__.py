"""Hidden Markov models with Gaussian outputs."""
