"""Runs the `hetbp` command as `python -m hetbp_train`."""

from hetbp_train.cli import main

if __name__ == "__main__":
    main()
