"""Real servers for tests, each on loopback and in a folder of its own."""

import http.client
import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

LOOPBACK = "127.0.0.1"
PATIENCE = 300


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    folders = [os.environ["PATH"], "/usr/sbin", str(Path(__file__).parents[2] / ".services" / "bin")]
    return shutil.which(name, path=os.pathsep.join(folders)) or unavailable(f"no {name}; run .ci/install-services")


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1] for _ in range(count)]


def wait_until(condition, *daemons):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        for daemon in daemons:
            assert daemon.process.poll() is None, daemon.log.read_text()
        assert time.monotonic() < deadline, "".join(daemon.log.read_text() for daemon in daemons)
        time.sleep(0.05)


class Daemon:
    def __init__(self, folder, name, *arguments, env=None):
        self.log = folder / f"{name}.log"
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [program(name), *arguments], stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=folder, env=env
            )

    def stop(self):
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(30)
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Minio:
    """It keeps its port and its data over a restart."""

    KEY, SECRET = "minio-key-7f3a91", "minio-secret-c41d08"

    def __init__(self, folder):
        self._folder, (self.port,), self._daemon = folder, free_ports(1), None
        self.url = f"http://{LOOPBACK}:{self.port}"

    def start(self):
        if self._daemon:
            return
        settings = {"ROOT_USER": self.KEY, "ROOT_PASSWORD": self.SECRET, "UPDATE": "off", "BROWSER": "off"}
        self._daemon = Daemon(
            self._folder, "minio", "server", "data", "--address", f"{LOOPBACK}:{self.port}", "--certs-dir", "certs",
            env={"HOME": str(self._folder)} | {f"MINIO_{name}": value for name, value in settings.items()},
        )  # fmt: skip
        wait_until(self._is_ready, self._daemon)

    def kill(self):
        daemon, self._daemon = self._daemon, None
        if daemon:
            daemon.kill()

    def _is_ready(self):
        with suppress(OSError), closing(http.client.HTTPConnection(LOOPBACK, self.port, timeout=10)) as connection:
            connection.request("GET", "/minio/health/cluster")
            return connection.getresponse().status == 200


@contextmanager
def web_server(folder, token):
    """Gives the folder's files to requests whose query is the token."""

    class Files(BaseHTTPRequestHandler):
        def do_GET(self):
            name, _, query = self.path[1:].partition("?")
            content = (folder / name).read_bytes() if (known := query == token and (folder / name).is_file()) else b""
            first, _, last = self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")
            content = content[int(first) : int(last or len(content)) + 1]
            self.send_response_only((206 if "Range" in self.headers else 200) if known else 404)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content * (self.command == "GET"))

        do_HEAD = do_GET

    with ThreadingHTTPServer((LOOPBACK, 0), Files) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://{LOOPBACK}:{server.server_port}"
        server.shutdown()


class FaultyProxy(ThreadingHTTPServer):
    """In front of a Minio. `fault(method, path, body)` names what happens to a request, or None to pass it on.

    500 and 503 are answered; "dropped" closes the connection; "unanswered" does so once the request has been carried
    out; "cut" sends half of the answer; and "swallowed" reports success and does nothing.
    """

    request_queue_size = 128

    def __init__(self, minio):
        super().__init__((LOOPBACK, 0), _Forwarder)
        self.minio, self.url = minio, f"http://{LOOPBACK}:{self.server_port}"
        self.fault = lambda method, path, body: None

    @contextmanager
    def serving(self):
        with self:
            threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
            try:
                yield self
            finally:
                self.shutdown()


class _Forwarder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.command, self.path, body)
        self.close_connection = fault in ("dropped", "unanswered", "cut")
        if fault in (500, 503):
            code = {500: "InternalError", 503: "ServiceUnavailable"}[fault]
            error = f"<Error><Code>{code}</Code><Message>Please try again.</Message></Error>".encode()
            self._answer(fault, [("Content-Length", len(error))], b"" if self.command == "HEAD" else error)
        elif fault == "swallowed":
            self._answer(200, [("Content-Length", 0)], b"")
        elif fault != "dropped":
            with closing(http.client.HTTPConnection(LOOPBACK, self.server.minio.port, timeout=PATIENCE)) as minio:
                minio.request(self.command, self.path, body, dict(self.headers))
                answer = minio.getresponse()
                content = answer.read()
            headers = [(name, value) for name, value in answer.getheaders() if name != "Transfer-Encoding"]
            headers += [("Content-Length", len(content))] * (answer.getheader("Content-Length") is None)
            if fault != "unanswered":
                self._answer(answer.status, headers, content[: len(content) // 2] if fault == "cut" else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _forward

    def _answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)


class Slurm:
    """One node. It claims more cores and memory than there may be, so that the shipped job script fits."""

    def __init__(self, folder):
        self._folder = folder
        self.env = {"SLURM_CONF": str(folder / "slurm.conf")}

    def ask(self, name, *arguments, env=None, cwd=None):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("SLURM", "SBATCH"))}
        return subprocess.run(
            [program(name), *map(str, arguments)],
            env=inherited | self.env | (env or {}), cwd=cwd, capture_output=True, text=True, timeout=PATIENCE,
            check=True,
        ).stdout.strip()  # fmt: skip

    def queue(self, *filters):
        return self.ask("squeue", "--noheader", "--format=%j", *filters).split()

    @contextmanager
    def running(self):
        folder, host = self._folder, socket.gethostname().partition(".")[0]
        for name in ("munged", "slurmctld", "slurmd", "sbatch"):
            program(name)
        if os.geteuid():
            unavailable("slurmd needs root")
        # SLURM listens at the address of the host's name.
        if not (address := socket.gethostbyname(socket.gethostname())).startswith("127."):
            unavailable(f"SLURM would listen beyond loopback, since {host} is {address}")
        self._configure(host, address)
        env = os.environ | self.env
        with ExitStack() as stack:
            self.ask("mungekey", "--create", f"--keyfile={folder}/munge.key")
            files = {"key-file": "key", "socket": "sock", "pid-file": "pid", "seed-file": "seed"}
            flags = [f"--{flag}={folder}/munge.{suffix}" for flag, suffix in files.items()]
            stack.callback((munge := Daemon(folder, "munged", "--foreground", *flags)).stop)
            wait_until((folder / "munge.pid").exists, munge)
            stack.callback((controller := Daemon(folder, "slurmctld", "-D", env=env)).stop)
            stack.callback((node := Daemon(folder, "slurmd", "-D", env=env)).stop)
            wait_until(self._is_idle, munge, controller, node)
            stack.callback(self._cancel_jobs)
            yield self

    def _is_idle(self):
        with suppress(subprocess.CalledProcessError):
            return self.ask("sinfo", "--noheader", "--format=%t") == "idle"

    def _cancel_jobs(self):
        if jobs := self.ask("squeue", "--noheader", "--format=%i").split():
            self.ask("scancel", *jobs)
        wait_until(lambda: not self.queue())

    def _configure(self, host, address):
        folder, ports = self._folder, free_ports(2)
        folder.chmod(0o755)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "slurm.conf").write_text(f"""\
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={address} CPUs=4 RealMemory=16000
PartitionName=test Nodes=ALL Default=YES State=UP
""")
