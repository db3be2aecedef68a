"""Polytopes that a plant with several states can be kept inside: constructions and proofs."""
