"""The downloader behind :func:`data_fetch.fetch`."""

import json
import os
import shutil
import time
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pooch
import requests
from tqdm import tqdm

ORIGIN = "https://raw.githubusercontent.com"
RETRY_PAUSES = (1.0, 3.0, 9.0)  # seconds
LONGEST_PAUSE = 60.0


class FetchError(OSError):
    """A file could not be fetched, or was not the pinned one."""


@cache
def _manifest() -> dict[str, Any]:
    """Each set's source, or a list of them if it comes from several repositories."""
    return json.loads(Path(__file__).with_name("manifest.json").read_text(encoding="utf-8"))


def set_names() -> list[str]:
    """The names that :func:`fetch` accepts."""
    return list(_manifest())


def cache_folder() -> Path:
    """Where downloads are kept."""
    return Path(os.environ.get("RECON_KIT_DATA") or pooch.os_cache("recon-kit")).expanduser()


def fetch(name: str, progress: bool = True) -> list[Path]:
    """The files of one set, in the numeric order of their names, downloaded if need be."""
    if name not in _manifest():
        raise ValueError(f"Unknown data set {name!r}. Choose from: {', '.join(set_names())}.")
    sources = _manifest()[name]
    checksums = {
        f"{source['repo']}/{source['commit']}/{path}": sha256
        for source in (sources if isinstance(sources, list) else [sources])
        for path, sha256 in source["files"].items()
    }
    folder = cache_folder()
    missing = [path for path, sha256 in checksums.items() if not _intact(folder / path, sha256)]
    for path in tqdm(missing, desc=name, unit="file", disable=not (progress and missing)):
        _download(path, checksums[path], folder / path)
    return [folder / path for path in checksums]


def _intact(file: Path, sha256: str) -> bool:
    return file.is_file() and pooch.file_hash(str(file)) == sha256


def _download(path: str, sha256: str, target: Path) -> None:
    base = (os.environ.get("RECON_KIT_MIRROR") or ORIGIN).rstrip("/")
    remote = base.startswith(("http://", "https://"))
    address = f"{base}/{quote(path)}" if remote else str(Path(base).expanduser() / path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
    except OSError as error:
        raise FetchError(
            f"{target} is missing or altered, and its folder cannot be written ({error.strerror})."
            " Set RECON_KIT_DATA to a writable folder."
        ) from error

    pooch.get_logger().setLevel("WARNING")
    downloader = pooch.HTTPDownloader(timeout=30) if remote else _copy
    pauses = list(RETRY_PAUSES) if remote else []
    while True:
        try:
            # Pooch checks the hash on a temporary file, so a bad one never reaches the cache.
            pooch.retrieve(address, sha256, target.name, target.parent, downloader=downloader)
            return
        except (OSError, ValueError) as error:
            response = error.response if isinstance(error, requests.HTTPError) else None
            if not pauses or _is_final(response):
                raise FetchError(_explain(address, error)) from error
            time.sleep(max(pauses.pop(0), _requested_pause(response)))


def _copy(address: str, output_file: str, _pooch: object) -> None:
    shutil.copyfile(address, output_file)


def _is_final(response: requests.Response | None) -> bool:
    return (
        response is not None
        and response.status_code < 500
        and response.status_code not in (408, 429)
    )


def _requested_pause(response: requests.Response | None) -> float:
    seconds = "" if response is None else response.headers.get("Retry-After", "")
    return min(float(seconds), LONGEST_PAUSE) if seconds.isdecimal() else 0.0


def _explain(address: str, error: Exception) -> str:
    if not isinstance(error, OSError):
        return f"{address} does not match its pinned SHA-256 checksum, so it was discarded."
    return (
        f"Could not fetch {address} ({error}). Check the connection, or point RECON_KIT_MIRROR"
        " at a folder or URL that holds the files."
    )
