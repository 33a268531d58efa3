import os
import signal
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import dask
import psutil
import pytest
from distributed import Client, performance_report
from servers import PATIENCE
from strangers import assert_shut, visit

from upsweep.core.errors import UpsweepError
from upsweep.deploy import cluster, local
from upsweep.deploy.dashboard import dashboard_link
from upsweep.deploy.keys import key_files


def ports(*pids):
    found = (each for pid in pids for each in psutil.Process(pid).net_connections("tcp"))
    return {each.laddr.port for each in found if each.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def threads():
    with local.client(1, processes=False) as ours:
        yield ours


def test_threads_let_no_stranger_in(threads):
    assert_shut(threads)


def test_the_dashboard_opens_by_its_link_alone(threads):
    failed = threads.submit(int, "SECRET")
    assert failed.exception()
    link = dashboard_link(threads)
    prefix = urlsplit(link).path.removesuffix("/status")
    assert visit(link)[0] == 200
    assert "SECRET" in visit(link, f"{prefix}/info/main/exceptions.html")[1]
    paths = "/ /status /status/ws /sitemap.json /metrics /info/main/exceptions.html /json/identity.json /eventstream"
    for path in [*paths.split(), "/statics/css/base.css", f"{prefix[:-1]}/status"]:
        status, text = visit(link, path)
        assert status == 403
        assert prefix[1:] not in text


def test_a_template_for_the_link_is_kept(threads):
    parts = urlsplit(dashboard_link(threads))
    with dask.config.set({"distributed.dashboard.link": "/user/me/proxy/{port}/status"}):
        assert dashboard_link(threads) == f"/user/me/proxy/{parts.port}{parts.path}"


@pytest.mark.slow
def test_processes_let_no_stranger_in_and_report_no_secret(home, tmp_path):
    before = ports(os.getpid())
    with local.client(1, processes=True) as ours:
        assert_shut(ours)
        ((address, worker),) = ours.scheduler_info()["workers"].items()
        known = {
            urlsplit(each).port for each in (address, worker["nanny"], ours.scheduler.address, ours.dashboard_link)
        }
        assert ports(os.getpid(), *ours.run(os.getpid).values()) - before == known
        with ours.as_current(), performance_report(tmp_path / "report.html"):
            ours.submit(abs, -1).result()
        report = (tmp_path / "report.html").read_text()
        assert "Task Stream" in report
        assert Path(ours.security.tls_client_key).read_text().splitlines()[1] not in report
        assert urlsplit(dashboard_link(ours)).path.split("/")[1] not in report
    assert not list(home.glob("upsweep-*"))


@pytest.mark.parametrize("text", ["security = false", "[options]\nsecurity = false"])
def test_a_file_can_turn_tls_off(options, text):
    with (
        cluster.connect(options(f'kind = "local"\n{text}'), 1, False) as ours,
        Client(ours.scheduler.address, set_as_default=False) as keyless,
    ):
        assert keyless.submit(abs, -2).result() == 2
        assert visit(dashboard_link(ours), "/status")[0] == 403


def test_keys_are_private_and_outlast_another_run_but_not_their_own(tmp_path):
    with key_files(str(tmp_path)) as keys:
        with pytest.raises(KeyboardInterrupt), key_files(str(tmp_path)):
            raise KeyboardInterrupt
        (folder,) = tmp_path.iterdir()
        assert [Path(path).stat().st_mode & 0o777 for path in (folder, *keys)] == [0o700, 0o600, 0o600]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_leaves_no_keys_beyond_the_next_run(tmp_path, number):
    program = (
        "import signal; from upsweep.deploy.keys import key_files; signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        f"with key_files('.'): signal.raise_signal({number})"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -number
    assert bool(list(tmp_path.glob("*/key.pem"))) == (number == signal.SIGKILL)
    with key_files(str(tmp_path)):
        pass
    assert not list(tmp_path.iterdir())


@pytest.fixture
def spoil(tmp_path, monkeypatch):
    """Once it is called, every new Python process ends as it starts."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    ending = "import os, sys\nif '--multiprocessing-fork' in sys.orig_argv: os._exit(1)"
    return lambda: (tmp_path / "sitecustomize.py").write_text(ending)


@pytest.mark.slow
def test_a_local_worker_that_cannot_start_ends_the_run(spoil, home):
    spoil()
    with pytest.raises(UpsweepError, match="the workers cannot start"), local.client(1, processes=True):
        pass
    assert not list(home.glob("upsweep-*"))


@pytest.mark.slow
def test_a_local_worker_that_cannot_restart_ends_the_run(spoil):
    with local.client(1, processes=True) as ours:
        spoil()
        with pytest.raises(UpsweepError, match="no worker is left"):
            ours.submit(os._exit, 1).result(timeout=PATIENCE)
