"""From cells to values.

``scan.py`` gathers each ``Column``. ``kinds.py`` judges from the whole of it how it is to be read, which is a
``Reading``. That turns the column into values, in fitting and again in scoring. ``doubts.py`` has the notes.
"""
