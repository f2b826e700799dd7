"""Gaussian fields: with stationary increments, stationary, and with a range for each level."""
