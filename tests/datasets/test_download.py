import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import failure, run

from somnotorch.datasets import download

FILES = {
    f"slp0{n}.{ending}": bytes([n]) * 5000 + ending.encode()
    for n in (3, 4)
    for ending in ("hea", "dat")
}


class Mirror(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.answer()

    def do_GET(self):
        body, server = self.answer(), self.server
        if self.path.endswith(".dat"):
            server.starts.append(self.headers.get("Range"))
            if server.wrong:
                server.wrong -= 1
                body = b"x" + body[1:]
            body = body[: server.drop_after]
        self.wfile.write(body)

    def answer(self):
        sums = "".join(
            f"{hashlib.sha256(v).hexdigest()} {k}\n" for k, v in self.server.files.items()
        )
        body = (self.server.files | {"SHA256SUMS.txt": sums.encode()})[self.path.split("/", 3)[3]]
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if self.server.ranges else 0
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        self.send_header("Content-Length", str(len(body) - start))
        self.end_headers()
        return body[start:]


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "_PAUSE", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        vars(server).update(files=FILES, starts=[], wrong=0, drop_after=None, ranges=True)
        server.option = f"--mirror=http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_states_the_size_resumes_dropped_connections_and_skips_what_is_done(
    server, tmp_path, capsys
):
    server.drop_after = 900
    assert run("download", "slpdb", tmp_path, "--records", 1, server.option) == 0
    assert "2 of 2 files to fetch, 10.0kB" in capsys.readouterr().out
    assert server.starts == [None, *(f"bytes={900 * k}-" for k in range(1, 6))]
    assert run("download", "slpdb", tmp_path, server.option) == 0
    assert "2 of 4 files" in capsys.readouterr().out
    assert contents(tmp_path) == FILES


def test_wrong_bytes_are_fetched_again_and_never_kept(server, tmp_path, capsys):
    server.wrong = 5
    assert "SHA-256" in failure(capsys, "download", "slpdb", tmp_path, server.option)
    assert not list(tmp_path.glob("*.dat*"))
    assert run("download", "slpdb", tmp_path, server.option) == 0
    assert contents(tmp_path) == FILES


def test_a_server_without_ranges(server, tmp_path, capsys):
    server.ranges, server.drop_after = False, 900
    assert "Run again" in failure(capsys, "download", "slpdb", tmp_path, server.option)
    server.drop_after = None
    assert run("download", "slpdb", tmp_path, server.option) == 0
    assert contents(tmp_path) == FILES


def test_writes_only_inside_its_folder_and_over_nothing(server, tmp_path, capsys):
    (tmp_path / "slp03.hea").write_text("mine")
    assert "differs from the published" in failure(
        capsys, "download", "slpdb", tmp_path, server.option
    )
    server.files = {"training/../a.hea": b"x"}
    assert "lies outside" in failure(
        capsys, "download", "challenge2018", tmp_path / "in", server.option
    )
    assert contents(tmp_path) == {"slp03.hea": b"mine"}
