"""``python -m torchopt_ls``."""

from .cli.comparison import METHODS, main

__all__ = ["METHODS", "main"]

if __name__ == "__main__":
    main()
