"""Least-squares sums, confidence sets and the filter."""
