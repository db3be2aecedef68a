"""Estimation, confidence sets, the safety filter and one module per learner."""
