"""The downloader behind :func:`data_fetch.fetch`."""

import json
import os
import shutil
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import pooch
import requests
from tqdm import tqdm

ORIGIN = "https://raw.githubusercontent.com"
RETRY_PAUSES = (1.0, 3.0, 9.0)  # seconds
LONGEST_PAUSE = 60.0
BLOCKED = (403, 429)  # GitHub answers with either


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


def files_of(name: str) -> list[Path]:
    """Where the files of one set are kept, in the order of :func:`fetch`. Nothing is downloaded."""
    return list(_sources(name))


def fetch(name: str, progress: bool = True, *, only: Iterable[Path] | None = None) -> list[Path]:
    """The files of one set, in the numeric order of their names, downloaded if necessary.

    ``only`` chooses some of :func:`files_of`.
    """
    sources = _sources(name)
    files = list(sources if only is None else only)
    if unknown := [file for file in files if file not in sources]:
        raise ValueError(f"{unknown[0]} is not in {name}. Choose from files_of({name!r}).")
    missing = [file for file in files if not _intact(file, sources[file][1])]
    kept = len(files) - len(missing)
    quiet = not (progress and missing)
    with tqdm(desc=name, total=len(files), initial=kept, unit="file", disable=quiet) as bar:
        for count, file in enumerate(missing, start=kept):
            try:
                _download(*sources[file], file)
            except FetchError as error:
                raise FetchError(
                    f"{error} So far {count} of {len(files)} files of {name} are kept, and the next"
                    " attempt continues from there."
                ) from error.__cause__
            bar.update()
    return files


def _sources(name: str) -> dict[Path, tuple[str, str]]:
    """For each file in the cache, its path on the server and its SHA-256."""
    if name not in _manifest():
        raise ValueError(f"Unknown data set {name!r}. Choose from: {', '.join(set_names())}.")
    entry, folder = _manifest()[name], cache_folder()
    checksums = {
        f"{source['repo']}/{source['commit']}/{path}": sha256
        for source in (entry if isinstance(entry, list) else [entry])
        for path, sha256 in source["files"].items()
    }
    return {folder / path: (path, sha256) for path, sha256 in checksums.items()}


def _intact(file: Path, sha256: str) -> bool:
    return file.is_file() and pooch.file_hash(str(file)) == sha256


def _download(path: str, sha256: str, target: Path) -> None:
    base = (os.environ.get("RECON_KIT_MIRROR") or ORIGIN).rstrip("/")
    remote = base.startswith(("http://", "https://"))
    address = f"{base}/{quote(path)}" if remote else str(Path(base).expanduser() / path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Another process may have fetched it in the meantime, and may be about to read it.
        if target.exists() and not _intact(target, sha256):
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
            if not pauses or _is_final(response) or _requested_pause(response) > LONGEST_PAUSE:
                raise FetchError(_explain(address, error, response)) from error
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
    return float(seconds) if seconds.isdecimal() else 0.0


def _explain(address: str, error: Exception, response: requests.Response | None) -> str:
    if response is not None and response.status_code in BLOCKED:
        return (
            f"{urlsplit(address).hostname} refuses downloads from this network address (HTTP"
            f" {response.status_code}). GitHub blocks an address for about half an hour after many"
            " downloads, and a classroom often shares one. Wait, or point RECON_KIT_MIRROR at a"
            " folder or URL that holds the files, such as a copy of someone's cache."
        )
    if not isinstance(error, OSError):
        return f"{address} does not match its pinned SHA-256 checksum, so it was discarded."
    return (
        f"Could not fetch {address} ({error}). Check the connection, or point RECON_KIT_MIRROR"
        " at a folder or URL that holds the files."
    )
