"""What someone without the keys or the link gets from a cluster that a test has started."""

import asyncio
import http.client
import ssl
import time
from contextlib import closing
from urllib.parse import urlsplit

import pytest
from distributed.core import rpc

from upsweep.deploy.keys import new_keys


def visit(link, path=None, body=None):
    parts = urlsplit(link)
    assert parts.hostname == "127.0.0.1"
    with closing(http.client.HTTPConnection(parts.hostname, parts.port, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path or parts.path, body)
        answer = connection.getresponse()
        return answer.status, answer.read().decode() + str(answer.headers)


def assert_shut(client):
    """The same call is answered with the keys, and not in the clear, without a certificate, or with other keys."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    assert workers
    addresses = [client.scheduler.address, *workers, *filter(None, (each["nanny"] for each in workers.values()))]
    bare, other = ssl.create_default_context(), new_keys().security().get_connection_args("client")["ssl_context"]
    for context in (bare, other):
        # It is the server that must refuse.
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE

    async def call(address, timeout, **arguments):
        async with rpc(address, connection_args=arguments, timeout=timeout) as server:
            return await server.echo(data="in")

    async def refused(address, timeout, **arguments):
        with pytest.raises(OSError, match=r"before comm was established|trying to connect"):
            await call(address, timeout, **arguments)

    async def check(address):
        assert address.startswith("tls://127.0.0.1:")
        started = time.monotonic()
        assert await call(address, 60, **client.security.get_connection_args("client")) == "in"
        # Dask tries again until its time is up, so a stranger gets several times what the owner took.
        timeout = 0.1 + 4 * (time.monotonic() - started)
        secure = (refused(address, timeout, ssl_context=context) for context in (bare, other))
        await asyncio.gather(refused(address.replace("tls:", "tcp:"), timeout), *secure)

    for address in addresses:
        asyncio.run(check(address))
    assert not any(each["services"] for each in workers.values())
