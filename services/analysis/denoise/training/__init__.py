"""Making a denoiser: pseudo-synthetic windows, the network, and its training and scores."""
