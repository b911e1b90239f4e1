"""A regression's fit. ``fit.py`` has the whole sequence, and each other file one step of it."""
