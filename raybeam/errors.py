"""The errors that reach a user as a message, without a traceback."""

import difflib
from collections.abc import Iterable


class RaybeamError(Exception):
    """Something stopped the work. The message names the place, the cause and the remedy."""

    exit_status = 1


class InputError(RaybeamError, ValueError):
    """A job, file or argument cannot be used as given."""

    exit_status = 2


def suggest(word: object, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `word`, or else lists them all."""
    names = {name.lower(): name for name in valid}
    if nearest := difflib.get_close_matches(str(word).lower()[:200], names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from: {', '.join(names.values())}."


def describe(error: BaseException) -> str:
    """An exception as one short line."""
    text = " ".join(str(error).split())[:500]
    if isinstance(error, RaybeamError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
