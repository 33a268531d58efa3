import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from dask_jobqueue import PBSCluster, SLURMCluster

from upsweep.core.campaign_file import CampaignFile
from upsweep.core.errors import RefusedError
from upsweep.core.retrievals import OURS
from upsweep.core.toml_files import read_toml
from upsweep.deploy import batch, cluster
from upsweep.deploy.cluster_file import ClusterFile

DEPLOY = Path(__file__).parents[2] / "deploy"
JOB = '[options]\ncores = 4\nmemory = "8GB"\n'
SLURM = f'kind = "slurm"\n{JOB}'
KUBE = 'kind = "kubernetes"\n[options]\nimage = "ours"\n'
TLS = 'kind = "address"\naddress = "tls://127.0.0.1:1"\n[tls]\n'


@pytest.fixture
def script(options):
    def generate(text):
        file = ClusterFile.read(options(text).cluster)
        given = batch.arguments(file)
        del given["scheduler_options"], given["silence_logs"]
        job = {"slurm": SLURMCluster, "pbs": PBSCluster}[file.kind].job_cls
        return job("tcp://127.0.0.1:1", name="job", **given).job_script()

    return generate


@pytest.mark.parametrize(
    ("kind", "walltime", "seconds"),
    [
        ("slurm", "02:00:00", 7200),
        ("slurm", "100", 6000),
        ("slurm", "10:20", 620),
        ("slurm", "1-01", 90000),
        ("slurm", "1-01:10", 90600),
        ("pbs", "100", 100),
        ("pbs", "48:00:00", 172800),
    ],
)
def test_workers_retire_before_their_wall_time(script, kind, walltime, seconds):
    text = script(f'kind = "{kind}"\n{JOB}walltime = "{walltime}"')
    assert f"--lifetime {seconds * 85 // 100}s --lifetime-stagger {seconds // 20}s" in text


def test_a_lifetime_that_is_given_stands(script):
    text = script(SLURM + 'worker_extra_args = ["--lifetime=5m"]')
    assert text.count("--lifetime") == 1


def test_the_workers_of_a_job_share_its_memory(script):
    assert "--memory-limit 3.73GiB " in script(f'kind = "pbs"\n{JOB}processes = 2')


def test_a_job_has_a_worker_of_one_thread_for_each_core(script, tmp_path):
    text = script(SLURM + 'log_directory = "logs"\nlocal_directory = "a b"')
    for part in ("--nthreads 1 ", "--nworkers 4 ", "OPENBLAS_NUM_THREADS=1", "--memory-limit 1.86GiB "):
        assert part in text
    assert f"-o {tmp_path}/logs/" in text
    assert f"--local-directory '{tmp_path}/a b'" in text
    assert "--host" not in text


@pytest.mark.parametrize("line", ['host = "127.0.0.1"', 'scheduler_options = { host = "127.0.0.1" }'])
def test_workers_follow_a_scheduler_onto_loopback(script, line):
    assert "--host 127.0.0.1" in script(SLURM + line)


def test_a_job_finds_a_cache_without_a_home(script, tmp_path):
    prologue = script(SLURM).rpartition("\n" + sys.executable)[0]
    environment = {"PATH": os.environ["PATH"], "HOME": os.devnull, "TMPDIR": str(tmp_path)}
    command = ["sh", "-c", f"{prologue}\nprintenv NUMBA_CACHE_DIR"]
    cache = Path(subprocess.check_output(command, env=environment, text=True).strip())
    assert cache.is_dir()
    assert cache.parent == tmp_path


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('kind = "SECRET"', "kind: it should be"),
        ('kind = "local"\nmax_worker = 2', "did you mean 'max_workers'"),
        ('kind = "local"\nmin_workers = 3\nmax_workers = 2', "min_workers: it must not exceed"),
        ('kind = "local"\ndashboard_address = "SECRET"', "dashboard_address: give HOST:PORT"),
        ('kind = "local"\naddress = "SECRET"', "address: it belongs to"),
        ('kind = "local"\n[options]\ntoken = "SECRET"', "options.token: a local cluster has no such"),
        ('kind = "local"\n[options]\nprocesses = 2', "options.processes: it should be true or false"),
        ('kind = "local"\n[options]\nn_workers = 2', "options.n_workers: give min_workers"),
        ('kind = "address"', "address: it is missing"),
        ('kind = "address"\naddress = "SECRET"\nmax_workers = 2', "max_workers: a running scheduler"),
        (TLS.replace("tls:", "tcp:") + 'ca_file = "a"\ncert = "b"', "must start with tls://"),
        (TLS + 'ca_file = "cluster.toml"\ncert = "cluster.toml"\nkey = "SECRET"', "tls.key: no such file"),
        (TLS + 'ca_file = "cluster.toml"\ncert = "cluster.toml"', "tls: these are not PEM files"),
        ('kind = "pbs"\n[options]\ncores = 1', "options.memory: it is missing"),
        (SLURM.replace("8GB", "SECRET"), "options.memory: it should be a size"),
        (SLURM + 'acount = "SECRET"', "did you mean 'account'"),
        (SLURM + 'resource_spec = "SECRET"', "options.resource_spec: a slurm cluster has no such"),
        (SLURM + 'job_script_prologue = "export KEY=SECRET"', "options.job_script_prologue: it should be a list"),
        (SLURM + 'walltime = "SECRET"', "options.walltime: give"),
        (SLURM + "processes = 5", "options.processes: it must not exceed"),
        (SLURM + 'log_directory = "a\tb"', "options.log_directory"),
        (SLURM + 'scheduler_options = { hots = "SECRET" }', "options.scheduler_options.hots"),
        ("max_workers = 3\n" + SLURM, "max_workers: one job has 4 workers"),
        (SLURM + 'security = "SECRET"', "options.security: it should be true or false"),
        ("security = true\n" + SLURM + "security = false", "security: it differs"),
        (SLURM + 'protocol = "tcp"', "options.protocol: the cluster uses TLS"),
        (SLURM + 'scheduler_options = { host = "tcp://SECRET" }', "options.scheduler_options.host: the cluster uses"),
        (SLURM + "scheduler_options = { security = {} }", "options.scheduler_options.security"),
        ('kind = "local"\n[options]\nscheduler_kwargs = { jupyter = true }', "jupyter: Dask's Jupyter has no"),
        ('kind = "address"\naddress = "SECRET"\nsecurity = false', "security: a running scheduler"),
        (KUBE + "shutdown_on_close = false", "options.shutdown_on_close: the keys are for this run"),
        (KUBE + 'worker_command = ["sh", "-c", "dask worker SECRET"]', "options.worker_command: its workers must"),
        (KUBE + 'resources = { limits = { memory = "SECRET" } }', "options.resources: give memory as a size"),
        (KUBE + 'custom_cluster_spec = "cluster.toml"', "options.custom_cluster_spec: it is not a DaskCluster"),
        ('kind = "kubernetes"', "options.image: it is missing"),
        ('kind = "kubernetes"\n[options]\nresources = { cpu = 1 }', "options.resources.cpu"),
        ('kind = "kubernetes"\n[options]\ncustom_cluster_spec = "SECRET"', "options.custom_cluster_spec: there is no"),
    ],
)
def test_a_faulty_file_is_refused_by_key(options, text, words):
    with pytest.raises(RefusedError, match=words) as caught:
        cluster.check(options(text))
    assert "SECRET" not in str(caught.value)


@pytest.mark.parametrize(("kind", "module"), [("pbs", "dask_jobqueue"), ("kubernetes", "dask_kubernetes.operator")])
def test_a_missing_extra_is_named(options, monkeypatch, kind, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(RefusedError, match=rf"pip install ..\[{kind}\]"):
        cluster.check(options(f'kind = "{kind}"'))


def test_a_queue_that_is_absent_or_rejects_the_job_is_a_refusal(options, tmp_path, monkeypatch, home):
    monkeypatch.setenv("PATH", str(tmp_path))
    chosen = options(SLURM + 'host = "127.0.0.1"\naccount = "SECRET"')
    with pytest.raises(RefusedError, match="sbatch is not on PATH"), cluster.connect(chosen, 1, True):
        pass
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'no account SECRET' >&2; exit 1")
    (tmp_path / "sbatch").chmod(0o755)
    with pytest.raises(RefusedError, match=r"\(no account \.\.\.\)"), cluster.connect(chosen, 1, True):
        pass
    assert os.listdir(home / ".cache" / "upsweep") == []


@pytest.mark.parametrize("kind", ["local", "slurm", "pbs", "kubernetes"])
def test_an_example_cluster_passes_and_nothing_is_written(options, tmp_path, kind):
    chosen = options((DEPLOY / "clusters" / f"{kind}.toml").read_text())
    cluster.check(chosen)
    assert cluster.is_local(chosen) == (kind == "local")
    assert os.listdir(tmp_path) == ["cluster.toml"]


def test_the_other_examples_parse():
    assert ClusterFile.read(str(DEPLOY / "clusters" / "address.toml")).tls
    retrievals = {read_toml(str(path), CampaignFile).retrieval for path in (DEPLOY / "campaigns").iterdir()}
    assert retrievals == {each.name for each in OURS}


def test_the_sbatch_script_keeps_its_arguments_whole(tmp_path):
    (tmp_path / "upsweep").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    (tmp_path / "upsweep").chmod(0o755)
    command = ["bash", DEPLOY / "campaign.sbatch", "a b.toml", "*.toml", "--scratch", "c d"]
    seen = subprocess.check_output(command, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}, text=True)
    assert seen.splitlines() == ["run", "a b.toml", "--cluster", "*.toml", "--scratch", "c d"]


def test_the_flag_outranks_the_files_workers(options):
    text = 'kind = "local"\nmin_workers = 3\nmax_workers = 5'
    assert cluster.local_workers(options(text), 1, 1) == 5
    file = ClusterFile.read(options(text).cluster, workers=2)
    assert (file.fewest, file.most) == (2, 2)


def test_the_sbatch_script_makes_its_log_private(tmp_path):
    (tmp_path / "upsweep").write_text("#!/bin/sh")
    (tmp_path / "upsweep").chmod(0o755)
    with (tmp_path / "log").open("w") as log:
        (tmp_path / "log").chmod(0o644)
        command = ["bash", DEPLOY / "campaign.sbatch", "a.toml", "b.toml"]
        subprocess.check_call(command, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}, stderr=log)
    assert (tmp_path / "log").stat().st_mode & 0o777 == 0o600


def test_a_local_file_runs_a_task(options, client):
    with cluster.connect(options('kind = "local"\n[options]\nthreads_per_worker = 3'), 1, False) as ours:
        assert ours.scheduler.address != client.scheduler.address
        assert list(ours.nthreads().values()) == [3]
        assert ours.submit(abs, -2).result() == 2


def test_an_address_file_reaches_its_scheduler(options, client):
    with cluster.connect(options(f'kind = "address"\naddress = "{client.scheduler.address}"'), 1, False) as ours:
        assert ours.nthreads() == client.nthreads()


@pytest.mark.slow
def test_a_local_cluster_grows_with_its_work(options):
    with cluster.connect(options('kind = "local"\nmin_workers = 1\nmax_workers = 2'), 2, True) as ours:
        assert len(ours.nthreads()) == 1
        futures = ours.map(time.sleep, [0.5] * 200, pure=False)
        ours.wait_for_workers(2, timeout=60)
        ours.cancel(futures)


@pytest.mark.slow
def test_a_batch_cluster_leaves_ctrl_c_to_upsweep(tmp_path):
    (tmp_path / "c.toml").write_text(SLURM)
    program = (
        "import signal; from upsweep.deploy import batch, cluster_file\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "batch.arguments(cluster_file.ClusterFile.read('c.toml'))\n"
        "signal.raise_signal(signal.SIGINT)"
    )
    assert (
        b"KeyboardInterrupt"
        in subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True).stderr
    )
