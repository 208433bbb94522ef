"""Download the public data sets, each pinned to a commit and checked by SHA-256.

``RECON_KIT_DATA`` names the cache folder. ``RECON_KIT_MIRROR`` names a folder or base URL,
laid out as ``<owner>/<repo>/<commit>/<path>``, to read instead of GitHub.
"""

from data_fetch.download import FetchError, cache_folder, fetch, files_of, set_names

__all__ = ["FetchError", "cache_folder", "fetch", "files_of", "set_names"]
