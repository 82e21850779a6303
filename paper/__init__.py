"""The paper's tables and figures, computed afresh. Run `python -m paper --help`."""
