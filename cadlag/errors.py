"""The errors and warnings that cadlag raises."""


class CadlagError(Exception):
    """Base of cadlag's own errors."""


class CannotDerive(CadlagError):
    """No rule covers a step. The message says which step, and what to write instead."""


class DataError(CadlagError, ValueError):
    """The data cannot be used as given. The message names the column, the rows and the cure."""


class SimulationError(CadlagError, ValueError):
    """A law cannot be simulated past some time. The message names the time and the cause."""


class ConvergenceWarning(UserWarning):
    """A numerical result did not reach its stated accuracy."""
