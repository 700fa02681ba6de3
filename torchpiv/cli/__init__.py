"""The command line: arguments and messages. Heavy imports wait until a command runs."""

from torchpiv.cli.entry import main, script

__all__ = ["main", "script"]
