"""``fit``, and the solvers for the library's models.

``solver.py`` is the one method for smooth and l1 losses, and ``purchase.py`` its rule for buying
curvature. Their algebra is NumPy on the host, in float64. They reach the rows only through
``losses/data.py``, which works on the model's device.
"""
