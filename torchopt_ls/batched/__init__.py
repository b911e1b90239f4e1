"""``minimize``, ``least_squares`` and ``implicit``: functions of tensors, for one problem or very many.

``batch.py`` holds the problems, and a ``Stack`` is some of them. ``pool.py`` keeps a stack at work under
one of the methods in ``methods/``. There, the first dimension of every tensor runs over the problems.
"""
