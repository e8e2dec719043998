"""Turns whatever a job raises into a short message for its user."""

import errno
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from popctrl.core.errors import PopctrlError
from popctrl.core.shell import dir_flags, pasteable
from popctrl.experiments.signals import Stopped
from popctrl.storage.folder import ERROR_LOG

FAILURES = (Exception, SystemExit)  # a plugin's `sys.exit` ends its job, and no more


def explain(error: BaseException) -> str:
    """Describe an error in a line or two. An unexpected one is located in the user's code where possible."""
    if isinstance(error, PopctrlError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        fix = (
            "Make room or choose another hydra.run.dir; `popctrl resume` goes on from the last checkpoint."
            if error.errno in (errno.EFBIG, errno.ENOSPC, errno.EDQUOT)
            else "Check the path and its permissions."
        )
        return f"Cannot use {error.filename or 'the run folder'}: {error.strerror}. {fix}"
    frames = traceback.extract_tb(error.__traceback__)
    not_the_users = (str(Path(__file__).parents[1]), "<")  # popctrl's own files, and generated code
    own = [f for f in frames if "site-packages" not in f.filename and not f.filename.startswith(not_the_users)]
    place = (own if own[1:] else frames)[-1]
    what = f"The code called sys.exit({error})" if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
    return f"{what} ({place.filename}, line {place.lineno})"


@contextmanager
def resumable(folder: Path, config_dirs: Sequence[str]) -> Iterator[None]:
    """Wrap one job of the command, so that a stop says how to resume, and a crash gives no traceback."""
    try:
        yield
    except Stopped as stop:
        stop.advice = f"Go on with: {pasteable(['popctrl', 'resume', folder.as_posix(), *dir_flags(config_dirs)])}"
        raise
    except (PopctrlError, OSError):
        raise
    except FAILURES as error:
        if not (folder / ERROR_LOG).exists():
            raise
        raise PopctrlError(f"{explain(error)}\nThe details are in {folder / ERROR_LOG}.") from None
