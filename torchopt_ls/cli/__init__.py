"""The command line: the comparison of the methods, and the reader of users' tables."""


class CommandError(Exception):
    """A fault in the user's file or flags. Its text is shown as it is, with no traceback."""
