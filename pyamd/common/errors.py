"""The errors that pyamd explains to its user."""


class PyamdError(Exception):
    """A run failed for a reason that the message names. The command exits with code 1."""


class InputError(PyamdError):
    """The input is at fault. The command exits with code 2."""


class TooCold(InputError):
    def __str__(self) -> str:
        return (
            "the temperature is too low for these barriers: the wait for an event is longer than "
            "the clock can count, and far longer than the age of the universe"
        )


class WriteError(PyamdError):
    """A file could not be written. No other work may be tried in its place."""


class Stopped(PyamdError):
    """A signal or the wall time came before there was a run to save. The exit code is 3."""


class Interrupted(Exception):
    """Ends work that did not reach a pause soon enough after the run was told to stop."""

    known_to_all = False  # ranks


class CalculatorError(Interrupted):
    """The user's calculator failed. As that can happen at any force call, it interrupts work."""
