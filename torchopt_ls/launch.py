"""Imported before torch, so that Ctrl-C ends the command quietly even while that is loading."""

from __future__ import annotations

import os
import signal
import sys


def is_the_command() -> bool:
    program = os.path.basename(next(iter(getattr(sys, "argv", ())), ""))
    if program == "-m":  # Python is still importing the package whose `__main__` it will run
        return sys.orig_argv[-len(sys.argv)] in ("torchopt_ls", "-mtorchopt_ls")
    return program in ("torchopt-ls", "torchopt-ls.exe")


SILENCED = is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
if SILENCED:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
