"""The errors that pyamd explains to its user."""


class PyamdError(Exception):
    """A run failed for a reason that the message names. The command exits with code 1."""


class InputError(PyamdError):
    """The input is at fault. The command exits with code 2."""
