"""Gaussian fields: stationary, and with stationary increments."""
