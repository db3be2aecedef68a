"""The seam between the kinds of plant and all that learns on them. See `base.py`."""
