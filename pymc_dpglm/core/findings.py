"""What a check finds, and the three classes of warning."""

from typing import NamedTuple


class DataWarning(UserWarning):
    """The data can be used as they stand, but were probably meant otherwise, or say little about what was asked."""


class ModelWarning(UserWarning):
    """The model does not suit the data, so some of its answers may be biased or too sure."""


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""


class Finding(NamedTuple):
    """The class of its warning, and whole sentences on what is wrong and on what to do about it."""

    category: type[UserWarning]
    cause: str
    way_out: str

    def __str__(self) -> str:
        return f"{self.cause} {self.way_out}"
