"""Samplers of max-stable processes, exact and approximate."""
