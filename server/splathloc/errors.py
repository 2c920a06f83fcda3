"""Errors that a user can put right."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the thing, the cause and the way out."""


class MapError(InputError):
    """A map that is missing, damaged, too new, or built with other networks."""


class DamagedMap(MapError):
    """The files were read, and are wrong or too new. Reading them again cannot help."""


class MapChanged(InputError):
    """Another writer has replaced the version that a new one was made from."""


@contextmanager
def writing_output(path: object) -> Iterator[None]:
    """For a file that the user has named."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
