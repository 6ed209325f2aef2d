"""Mediamill on generated files of the published formats and shape."""

import bz2
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from torch_cdadt.data import mediamill
from torch_cdadt.data.mediamill import load_mediamill
from torch_cdadt.errors import InputError

TRAIN, TOTAL = 30_993, 43_907


def generated(rows):
    """Row i has the value i + 0.5 at feature i % 120, and label i % 101 unless i is a multiple of 7."""
    i = np.arange(rows)
    return np.eye(120)[i % 120] * (i + 0.5)[:, None], np.eye(101)[i % 101] * (i % 7 > 0)[:, None]


def libsvm(rows):
    return bz2.compress("".join(f"{i % 101 if i % 7 else ''} {i % 120 + 1}:{i + 0.5}\n" for i in rows).encode())


def arff(values):
    header = [f"@attribute a{j} {'numeric' if j < 120 else '{0,1}'}" for j in range(values.shape[1])]
    return "\n".join(["@relation m", *header, "@data", *(",".join(f"{x:g}" for x in row) for row in values)])


def assert_loaded(tables, rows):
    for table, expected in zip(tables, generated(rows), strict=True):
        assert isinstance(table.values, np.ndarray)
        assert np.array_equal(table.values, expected)


@pytest.fixture
def server(monkeypatch):
    """A loopback server. Its `files` map a name to a body and the length that it announces."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests.append(self.path)
            body, length = self.server.files.get(self.path[1:], (b"", 0))
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests = {}, []
        monkeypatch.setattr(mediamill, "URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_download_once_and_keep_the_first_rows(tmp_path, server):
    bodies = {"train-exp1.svm.bz2": libsvm(range(TRAIN)), "test-exp1.svm.bz2": libsvm(range(TRAIN, TOTAL))}
    server.files = {name: (body, len(body)) for name, body in bodies.items()}
    for _ in range(2):
        assert_loaded(load_mediamill(tmp_path, download=True), 43_200)
    assert len(server.requests) == 2


@pytest.mark.parametrize("parts", [["mediamill.arff"], ["mediamill-train.arff", "mediamill-test.arff"]])
def test_arff_whole_or_in_parts(tmp_path, monkeypatch, parts):
    monkeypatch.setattr(mediamill, "ROWS", 150)
    for name, values in zip(parts, np.split(np.hstack(generated(160)), len(parts)), strict=True):
        (tmp_path / name).write_text(arff(values))
    assert_loaded(load_mediamill(tmp_path), 150)


def test_missing_files_are_named_and_not_fetched(tmp_path, server):
    (tmp_path / "train-exp1.svm.bz2").write_bytes(libsvm(range(3)))
    with pytest.raises(InputError, match=r"data\.download=true, or put there test-exp1\.svm\.bz2 from"):
        load_mediamill(tmp_path)
    assert not server.requests


@pytest.mark.parametrize("reply", [(b"", 0), (b"BZh9", 100), (b"<html>", 6)], ids=["absent", "cut short", "a page"])
def test_a_failed_download_leaves_nothing(tmp_path, server, reply):
    server.files["train-exp1.svm.bz2"] = reply
    with pytest.raises(InputError, match="Cannot download"):
        load_mediamill(tmp_path, download=True)
    assert not list((tmp_path / "mediamill").iterdir())


@pytest.mark.parametrize(("columns", "message"), [(221, "has 3 rows"), (220, "has 220 columns")])
def test_another_shape_is_refused(tmp_path, columns, message):
    (tmp_path / "mediamill.arff").write_text(arff(np.zeros((3, columns))))
    with pytest.raises(InputError, match=message):
        load_mediamill(tmp_path)
