"""The version that every stored file carries."""

from pathlib import Path

from popctrl import __version__
from popctrl.core.errors import PopctrlError

FORMAT_VERSION = 1


def require_format(path: Path, stored: object) -> None:
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1:
        raise PopctrlError(f"{path} has no format_version, so popctrl did not write it.")
    if version > FORMAT_VERSION:
        raise PopctrlError(
            f"{path} has format {version}, from a newer popctrl; this one, {__version__}, reads up to "
            f"format {FORMAT_VERSION}. Upgrade popctrl."
        )
