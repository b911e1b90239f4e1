"""The command line: it compares the methods, fits a user's table, and scores new rows."""


class CommandError(Exception):
    """A fault in the user's file or flags. Its text is shown as it is, with no traceback."""
