"""The Jacobian of a network's residuals, for the price of a few backward passes.

One backward pass gives the gradient of each row of a batch apart, if each row has its own copy of the
weights. ``trace.py`` runs the closure in that way. ``pattern.py`` finds which residuals depend on which
rows, and groups those that share none. ``by_rows.py`` makes one pass for each group, and checks the result.
"""
