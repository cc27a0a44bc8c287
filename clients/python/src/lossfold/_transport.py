"""Calls over gRPC, with TLS, a token, and another try when the server asks for one."""

import os
import random
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import grpc
from google.protobuf.message import Message

from ._errors import InputError, of_status

M = TypeVar("M", bound=Message)
T = TypeVar("T")
File: TypeAlias = str | os.PathLike[str]

# Pings show that a server has vanished in the middle of a long call.
OPTIONS = [("grpc.keepalive_time_ms", 30_000), ("grpc.max_reconnect_backoff_ms", 2_000)]
RECONNECT_SECONDS = 0.5


def open_channel(
    address: str, ca: File | None, cert: File | None, key: File | None, direct: bool
) -> grpc.Channel:
    """It uses TLS if the address starts with https:// or any of the files is given."""
    scheme, _, target = address.rstrip("/").rpartition("://")
    if scheme not in ("", "http", "https", "dns") or not target:
        raise InputError(f"{address!r} is no address; give HOST:PORT, https://HOST:PORT or dns:///HOST:PORT")
    if (cert is None) != (key is None):
        raise InputError("a client certificate needs its key; give both client_cert and client_key")
    options: list[tuple[str, int | str]] = [*OPTIONS, ("grpc.enable_http_proxy", int(not direct))]
    if scheme == "dns":
        # Such a name stands for many replicas, and gRPC would otherwise keep to the first.
        target = address
        options.append(("grpc.lb_policy_name", "round_robin"))
    files = [None if path is None else Path(path).read_bytes() for path in (ca, key, cert)]
    if scheme != "https" and files == [None] * 3:
        return grpc.insecure_channel(target, options)
    if scheme == "http":
        raise InputError(f"{address!r} asks for no TLS, but certificates were given; leave out http://")
    return grpc.secure_channel(target, grpc.ssl_channel_credentials(*files), options)


class Transport:
    def __init__(self, channel: grpc.Channel, token: str | None, retry_seconds: float) -> None:
        if token is not None and not (token.isascii() and token.isprintable()):
            raise InputError("the token has a line end or another character that it cannot have; check it")
        self.channel = channel
        self.metadata = () if token is None else (("authorization", f"Bearer {token}"),)
        self.retry_seconds = retry_seconds

    def call(self, method: str, request: Message, response: type[M]) -> M:
        rpc = self.channel.unary_unary(f"/lossfold.v1.{method}", serialize, response.FromString)
        return self.retrying(lambda _: rpc(request, metadata=self.metadata))

    def pages(self, method: str, request: Any, response: type[M]) -> Iterator[M]:
        while True:
            page: Any = self.call(method, request, response)
            yield page
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def upload(self, method: str, requests: Iterable[Message], response: type[M]) -> M:
        rpc = self.channel.stream_unary(f"/lossfold.v1.{method}", serialize, response.FromString)
        return self.retrying(lambda _: rpc(iter(requests), metadata=self.metadata))

    def stream(self, method: str, request: Message, response: type[M], timeout: float | None) -> Iterator[M]:
        """One try. Whatever ends the reading, Ctrl-C included, hangs up and so stops the server's work."""
        rpc = self.channel.unary_stream(f"/lossfold.v1.{method}", serialize, response.FromString)
        call = rpc(request, timeout=timeout, metadata=self.metadata)
        try:
            yield from call
        finally:
            call.cancel()

    def exchange(
        self, method: str, requests: Iterable[Message], response: type[M], timeout: float | None
    ) -> Iterator[M]:
        """As `stream`, for a call that takes several requests."""
        rpc = self.channel.stream_stream(f"/lossfold.v1.{method}", serialize, response.FromString)
        call = rpc(iter(requests), timeout=timeout, metadata=self.metadata)
        try:
            yield from call
        finally:
            call.cancel()

    def retrying(
        self, attempt: Callable[[float | None], T], timeout: float | None = None, reconnect: bool = False
    ) -> T:
        """`attempt` gets the seconds that are left. With `reconnect`, a lost server is waited for too."""
        deadline = None if timeout is None else time.monotonic() + timeout
        waited = 0.0
        while True:
            try:
                return attempt(None if deadline is None else max(deadline - time.monotonic(), 0.0))
            except grpc.RpcError as status:
                error, delay = of_status(status)
            if delay is None and reconnect and error.code == "UNAVAILABLE":
                delay = RECONNECT_SECONDS
            if delay is None:
                raise error
            # Callers who were refused together must not all come back together.
            delay = max(delay, 0.01) * random.uniform(1.0, 1.25)
            waited += delay
            if waited > self.retry_seconds or (deadline is not None and time.monotonic() + delay > deadline):
                raise error
            time.sleep(delay)


def serialize(message: Message) -> bytes:
    return message.SerializeToString()
