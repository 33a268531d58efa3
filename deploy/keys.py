"""Throw-away TLS keys. One key serves a whole cluster, and its members trust no other."""

from __future__ import annotations

import glob
import os
import shutil
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from distributed import Security
from filelock import FileLock

_ROLES = ("client", "scheduler", "worker")
# A deployment on Kubernetes may stand for years. The day before is for nodes whose clocks are behind.
_BEFORE, _AFTER = timedelta(days=1), timedelta(days=3650)


class Keys(NamedTuple):
    """Both as PEM text, or both as paths. Dask takes either."""

    cert: str
    key: str

    def __repr__(self) -> str:
        return "Keys(...)"

    def security(self) -> Security:
        own = {f"tls_{role}_{part}": value for role in _ROLES for part, value in self._asdict().items()}
        return Security(require_encryption=True, tls_ca_file=self.cert, **own)

    def environment(self, roles: tuple[str, ...] = _ROLES) -> dict[str, str]:
        """The same, as variables that any Dask program reads."""
        own = {f"TLS__{role}__{part}": value for role in roles for part, value in self._asdict().items()}
        settings = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": self.cert} | own
        return {f"DASK_DISTRIBUTED__COMM__{name.upper()}": value for name, value in settings.items()}


def new_keys() -> Keys:
    """Dask's own are RSA keys, which are far slower to make and to load."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "upsweep")])
    cert = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - _BEFORE, now + _AFTER
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Keys(cert.public_bytes(pem).decode(), private.decode())


@contextmanager
def key_files(parent: str) -> Iterator[Keys]:
    """New keys in a private folder under `parent`, while the block lasts."""
    prefix = f"upsweep-keys-{socket.gethostname()}+"
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).absolute()
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.enter_context(_removed_on_signals(folder))
        if os.name == "posix" and folder.stat().st_mode & 0o077:
            raise PermissionError(0, "its file system has no private folders")
        # Some shared disks have no locks. Their leftovers then stay.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(folder / "lock", timeout=0, mode=0o600))
            _clear_leftovers(folder, prefix)
        paths = Keys(str(folder / "cert.pem"), str(folder / "key.pem"))
        for path, text in zip(paths, new_keys(), strict=True):
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        yield paths


def _clear_leftovers(ours: Path, prefix: str) -> None:
    """Those of this user's killed runs on this host: another host's lock may not show here."""
    for folder in ours.parent.glob(f"{glob.escape(prefix)}*"):
        with suppress(OSError):
            # A folder without a key may be about to be locked.
            if folder.lstat().st_uid == ours.stat().st_uid and (folder / "key.pem").exists():
                with FileLock(folder / "lock", timeout=0, mode=0o600):
                    (folder / "key.pem").unlink()
                shutil.rmtree(folder)


@contextmanager
def _removed_on_signals(folder: Path) -> Iterator[None]:
    """Where nobody handles them, these signals end Python without leaving any block."""

    def end(number: int, _: object) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name, signal.SIGTERM) for name in ("SIGTERM", "SIGHUP")):
                if signal.getsignal(number) == signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, end))
        yield
