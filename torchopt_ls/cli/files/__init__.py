"""From a user's file to blocks of cells. ``source.py`` opens it, and ``base.py`` says what it gives."""
