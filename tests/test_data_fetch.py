import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from data_fetch import FetchError, download, fetch, files_of
from recon_kit.cli import main

CONTENT = b"the pinned bytes"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    files = {"a b=1.bin": hashlib.sha256(CONTENT).hexdigest()}
    manifest = {"toy": {"repo": "owner/repo", "commit": "c0ffee", "files": files}}
    manifest["three"] = manifest["toy"] | {"files": dict.fromkeys("123", files["a b=1.bin"])}
    monkeypatch.setattr(download, "_manifest", lambda: manifest)
    monkeypatch.setattr(download, "RETRY_PAUSES", (0, 0, 0))
    monkeypatch.setenv("RECON_KIT_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("RECON_KIT_MIRROR", str(tmp_path / "mirror"))
    return tmp_path / "cache"


@pytest.fixture
def replies(monkeypatch):
    """A loopback server that gives each request the next (status, body, *headers) in this list."""
    queue = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, *headers = queue.pop(0)
            known = self.path.removeprefix("/owner/repo/c0ffee/") in ("a%20b%3D1.bin", *"123")
            self.send_response(status if known else 404)
            for header in headers:
                self.send_header(*header)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("RECON_KIT_MIRROR", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield queue
        server.shutdown()


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_rate_limits_and_broken_transfers_are_retried_then_cached(replies):
    replies += [(429, CONTENT), (200, CONTENT[:5]), (503, CONTENT), (200, CONTENT)]
    assert fetch("toy")[0].read_bytes() == CONTENT
    assert not replies and fetch("toy")[0].read_bytes() == CONTENT


@pytest.mark.parametrize(
    "block",
    [[(429, CONTENT)] * 4, [(429, CONTENT, ("Retry-After", "1800"))], [(403, CONTENT)]],
    ids=["lasting", "announced", "forbidden"],
)
def test_a_block_is_explained_and_the_next_try_goes_on(replies, block):
    replies += [(200, CONTENT), *block]
    with pytest.raises(FetchError, match=r"half an hour.*RECON_KIT_MIRROR.* 1 of 3 files"):
        fetch("three")
    replies += [(200, CONTENT)] * 2
    assert [file.read_bytes() for file in fetch("three")] == [CONTENT] * 3 and not replies


def test_only_the_chosen_files_are_downloaded(replies, cache):
    replies += [(200, CONTENT)]
    assert fetch("three", only=files_of("three")[1:2]) == files_in(cache)
    with pytest.raises(ValueError, match="is not in three"):
        fetch("three", only=files_of("toy"))


def test_an_altered_download_never_stays(replies, cache):
    replies += [(200, CONTENT.upper())] * 4
    with pytest.raises(FetchError, match="checksum"):
        fetch("toy")
    assert not files_in(cache)


def test_a_missing_file_is_not_retried(replies):
    replies += [(404, CONTENT), (200, CONTENT)]
    with pytest.raises(FetchError, match="404"):
        fetch("toy")


def test_a_folder_mirror_repairs_a_damaged_cache(tmp_path, cache):
    source = tmp_path / "mirror/owner/repo/c0ffee/a b=1.bin"
    source.parent.mkdir(parents=True)
    source.write_bytes(CONTENT)
    fetch("toy")[0].write_bytes(b"damaged")
    (file,) = fetch("toy")
    assert file.read_bytes() == CONTENT
    source.write_bytes(b"altered")
    file.write_bytes(b"damaged")
    with pytest.raises(FetchError, match="checksum"):
        fetch("toy")
    assert not files_in(cache)


def test_a_file_that_another_process_has_just_fetched_is_kept(replies, monkeypatch):
    """The processes of one training run all fetch the same sets."""
    first, *others = files_of("three")

    def copy_while_another_process_finishes(*arguments):
        download_one(*arguments)
        for file in others:
            file.write_bytes(CONTENT)

    download_one = vars(download)["_download"]
    monkeypatch.setattr(download, "_download", copy_while_another_process_finishes)
    replies.extend([(200, CONTENT), (404, b""), (404, b"")])
    assert fetch("three") == [first, *others] and len(replies) == 2


def test_a_filled_folder_is_only_read(cache):
    file = cache / "owner/repo/c0ffee/a b=1.bin"
    file.parent.mkdir(parents=True)
    file.write_bytes(CONTENT)
    before = {path: path.stat().st_mtime_ns for path in cache.rglob("*")}
    assert fetch("toy") == [file]
    assert {path: path.stat().st_mtime_ns for path in cache.rglob("*")} == before


@pytest.mark.parametrize(("name", "cause"), [("toy", "RECON_KIT_MIRROR"), ("nope", "Choose from")])
def test_the_command_explains_a_failure(capsys, name, cause):
    assert main(["fetch", name]) == 1
    assert cause in capsys.readouterr().err
