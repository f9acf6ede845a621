"""A cloud broker's daemon. Its public surface is the command line, the config and the records."""

__version__ = "0.2.0"
