"""The interface of a learner, and one module for each of ours."""
