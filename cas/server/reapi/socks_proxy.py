"""A SOCKS5 proxy on loopback that applies the origin policy to every connection that git makes."""

import socket
from contextlib import suppress
from functools import partial

import trio

from cas.errors import CasError, DeniedError
from cas.fetching.origin_policy import OriginPolicy
from cas.util.threads import run_blocking

_VERSION, _CONNECT = 5, 1
_IPV4, _NAME, _IPV6 = 1, 3, 4
_SUCCEEDED, _NOT_ALLOWED, _UNREACHABLE = 0, 2, 4
_GREETING_SECONDS = 10.0
_RELAY_BYTES = 256 << 10


async def open_socks_proxy(policy: OriginPolicy, timeout: float, nursery: trio.Nursery) -> str:
    """Returns its URL."""
    serve = partial(trio.serve_tcp, partial(_serve, policy, timeout), 0, host="127.0.0.1")
    [listener] = await nursery.start(serve)
    return f"socks5h://127.0.0.1:{listener.socket.getsockname()[1]}"


async def _serve(policy: OriginPolicy, timeout: float, client: trio.SocketStream) -> None:
    with suppress(trio.BrokenResourceError, trio.TooSlowError, EOFError, OSError):
        with trio.fail_after(_GREETING_SECONDS):
            host, port = await _read_request(client)
        try:
            connected = await run_blocking(policy.connect, host, port, timeout, abandon=True)
        except (CasError, OSError) as error:
            await _reply(client, _NOT_ALLOWED if isinstance(error, DeniedError) else _UNREACHABLE)
            return
        async with trio.SocketStream(trio.socket.from_stdlib_socket(connected)) as origin:
            await _reply(client, _SUCCEEDED)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_relay, client, origin, nursery.cancel_scope)
                nursery.start_soon(_relay, origin, client, nursery.cancel_scope)


async def _read_request(client: trio.SocketStream) -> tuple[str, int]:
    async def read(count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := await client.receive_some(count - len(data))):
                raise EOFError
            data += more
        return data

    await read((await read(2))[1])  # The ways in which it could log in.
    await client.send_all(bytes([_VERSION, 0]))
    version, command, _, kind = await read(4)
    if (version, command) != (_VERSION, _CONNECT) or kind not in (_IPV4, _NAME, _IPV6):
        raise EOFError
    if kind == _NAME:
        host = (await read((await read(1))[0])).decode(errors="replace")
    else:
        family, size = (socket.AF_INET, 4) if kind == _IPV4 else (socket.AF_INET6, 16)
        host = socket.inet_ntop(family, await read(size))
    return host, int.from_bytes(await read(2))


async def _reply(client: trio.SocketStream, code: int) -> None:
    await client.send_all(bytes([_VERSION, code, 0, _IPV4]) + bytes(6))


async def _relay(
    source: trio.SocketStream, target: trio.SocketStream, both: trio.CancelScope
) -> None:
    with suppress(trio.BrokenResourceError):
        while data := await source.receive_some(_RELAY_BYTES):
            await target.send_all(data)
    both.cancel()
