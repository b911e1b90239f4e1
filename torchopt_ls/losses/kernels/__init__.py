"""One pass over the data: the summed loss and its gradient.

``plain`` does it with torch operators, for any loss and device. ``compiled`` is its twin in C.
"""
