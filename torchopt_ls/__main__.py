"""``python -m torchopt_ls``."""

from .cli.comparison import METHODS
from .cli.main import main

__all__ = ["METHODS", "main"]

if __name__ == "__main__":
    main()
