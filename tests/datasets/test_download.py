import hashlib
import ssl
import threading
import urllib.error
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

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
        server = self.server
        if self.path.endswith(".dat") and server.refusals:
            status, headers = server.refusals.pop()
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            return
        if server.together and not self.path.endswith(".txt"):
            server.together.wait(10)
        body = self.answer()
        if self.path.endswith(".dat"):
            server.starts.append(self.headers.get("Range"))
            if server.wrong:
                server.wrong -= 1
                body = b"x" + body[1:]
            body = body[: server.drop_after]
        self.wfile.write(body)

    def answer(self):
        self.server.asked.append(self.path)
        if self.path.startswith("/absent"):
            self.send_error(404)
            return b""
        sums = "".join(
            f"{hashlib.sha256(v).hexdigest()} {k}\n" for k, v in self.server.files.items()
        )
        body = (self.server.files | {"SHA256SUMS.txt": sums.encode()})[
            self.path.split("/1.0.0/")[1]
        ]
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if self.server.ranges else 0
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        self.send_header("Content-Length", str(len(body) - start))
        self.end_headers()
        return body[start:]


@pytest.fixture
def server(monkeypatch):
    pauses = []
    monkeypatch.setattr(download.Mirrors, "_pause", lambda _, seconds: pauses.append(seconds))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        vars(server).update(files=FILES, starts=[], wrong=0, drop_after=None, ranges=True)
        vars(server).update(refusals=[], together=None, asked=[], pauses=pauses)
        address = f"http://127.0.0.1:{server.server_port}"
        server.option = f"--mirror={address}"
        monkeypatch.setattr(download, "BUCKET", f"{address}/absent")
        monkeypatch.setattr(download, "PHYSIONET", f"{address}/files")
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
    assert "2 of 2 files to fetch, 10.0 kB" in capsys.readouterr().out
    assert server.starts == [None, *(f"bytes={900 * k}-" for k in range(1, 6))]
    assert run("download", "slpdb", tmp_path, server.option) == 0
    assert "2 of 4 files" in capsys.readouterr().out
    assert contents(tmp_path) == FILES


def test_wrong_bytes_are_fetched_again_and_never_kept(server, tmp_path, capsys):
    server.wrong = 5
    assert "SHA-256" in failure(capsys, "download", "slpdb", tmp_path, "--records=1", server.option)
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


def test_files_come_over_several_connections_at_once(server, tmp_path):
    server.together = threading.Barrier(4)
    assert run("download", "slpdb", tmp_path, server.option) == 0
    assert not server.together.broken


def test_the_bucket_is_tried_first_and_physionet_next(server, tmp_path):
    assert run("download", "slpdb", tmp_path) == 0
    assert [path.split("/")[1] for path in server.asked[:2]] == ["absent", "files"]
    assert contents(tmp_path) == FILES


def servers_asked(server, monkeypatch, folder):
    """Where the files came from, if the bucket has them too."""
    monkeypatch.setattr(download, "BUCKET", download.BUCKET.replace("absent", "bucket"))
    assert run("download", "slpdb", folder, "--jobs=1") == 0
    assert contents(folder) == FILES
    return [path.split("/")[1] for path in server.asked]


def test_a_passing_error_leaves_the_download_at_the_bucket(server, tmp_path, monkeypatch):
    server.refusals = [(503, {})]
    assert set(servers_asked(server, monkeypatch, tmp_path)) == {"bucket"}


def test_only_a_wrong_file_is_fetched_from_the_other_server(server, tmp_path, monkeypatch):
    server.wrong = 1
    assert servers_asked(server, monkeypatch, tmp_path).count("files") == 1


@pytest.mark.parametrize(("seconds", "last"), [(60, "files"), (0, "bucket")])
def test_a_bucket_that_is_down_is_avoided_for_a_while(
    server, tmp_path, monkeypatch, capsys, seconds, last
):
    monkeypatch.setattr(download, "_AVOIDED_SECONDS", seconds)
    server.refusals = [(503, {})] * 3
    asked = servers_asked(server, monkeypatch, tmp_path)
    assert ("files" in asked, asked[-1]) == (True, last)
    assert "keeps failing" in capsys.readouterr().err


def test_an_untrusted_certificate_is_said_at_once(server, tmp_path, monkeypatch, capsys):
    def refuse(*_, **__):
        raise urllib.error.URLError(ssl.SSLCertVerificationError("certificate verify failed"))

    monkeypatch.setattr(download.urllib.request, "urlopen", refuse)
    assert "SSL_CERT_FILE" in failure(capsys, "download", "slpdb", tmp_path)
    assert sum(server.pauses) == 0


def test_retry_after_is_honoured_and_errors_are_sat_out_for_minutes(server, tmp_path, capsys):
    one = ("download", "slpdb", tmp_path, "--records=1", "--jobs=1", server.option)
    server.refusals = [(503, {})] * 100
    assert "503" in failure(capsys, *one)
    assert 300 < sum(server.pauses) < 900
    server.refusals, server.pauses[:] = [(429, {"Retry-After": "120"})], []
    assert run(*one) == 0
    assert max(server.pauses) == pytest.approx(120, abs=2)


def test_a_full_disk_is_found_out_first(server, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(download.shutil, "disk_usage", lambda _: SimpleNamespace(free=9000))
    assert "20.0 kB are needed" in failure(capsys, "download", "slpdb", tmp_path, server.option)
    assert not server.starts


def test_apnea_ecg_comes_with_its_table_and_without_the_twins(server, tmp_path):
    names = ["a01.hea", "a01.dat", "a01.qrs", "a01.apn", "additional-information.txt"]
    server.files = dict.fromkeys([*names, "a01r.dat", "a01er.hea"], b"x")
    assert run("download", "apnea_ecg", tmp_path, server.option) == 0
    assert set(contents(tmp_path)) == set(names)
