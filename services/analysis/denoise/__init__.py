"""Denoising high-rate series by a mask over their short-time Fourier transform."""
