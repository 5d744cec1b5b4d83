"""``python -m gpmm``."""

from gpmm.cli import main

if __name__ == "__main__":
    main()
