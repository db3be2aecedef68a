"""Reading a plant's log, and fitting it."""
