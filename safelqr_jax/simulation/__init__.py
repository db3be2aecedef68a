"""Rollouts, random streams, devices, fast-forward and the result dataset."""
