"""``fit``, and the solvers for the library's models.

``solver/`` has the one method for smooth and l1 losses. ``regression/`` and ``ranking.py`` give it its
problems. They reach the rows only through ``losses/data.py``, and know a regression only by its row loss.
"""
