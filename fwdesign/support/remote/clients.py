"""fsspec's filesystems, each behind the few requests that we make of a store."""

import secrets
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

import fsspec
from fsspec.asyn import sync

from fwdesign.support.errors import InputError
from fwdesign.support.remote.faults import ChangedError
from fwdesign.support.remote.requests import MOST_AT_ONCE
from fwdesign.support.remote.urls import WEB, shown

S3 = ("s3", "s3a")
#: The extra of ours that installs the client for each protocol.
EXTRAS = {
    **dict.fromkeys(S3, "s3"),
    **dict.fromkeys(("gs", "gcs"), "gcs"),
    **dict.fromkeys(("az", "abfs", "abfss"), "azure"),
    **dict.fromkeys(WEB, "http"),
}
#: Seconds that a web server has to accept a connection, and then to send more. s3fs has the same.
CONNECT_TIME, READ_TIME = 5, 15

#: What clients call an object's version, the surest first.
_VERSION_KEYS = (
    *("ETag", "etag", "generation"),
    *("LastModified", "last_modified", "updated", "mtime", "modify", "created"),
)


class Stamp(NamedTuple):
    size: int
    version: str | None


def filesystem_class(protocol: str) -> Any:
    try:
        return fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        cure = f"pip install 'fwdesign[{EXTRAS[protocol]}]'" if protocol in EXTRAS else error
        raise InputError(f"{protocol}:// needs a client that is not installed: {cure}") from None
    except ValueError:
        raise InputError(f"fsspec knows no kind of URL that begins {protocol}://.") from None


def connect(protocol: str, options: Mapping[str, Any]) -> "Client":
    if protocol in S3:
        return S3Client(protocol, options)
    return WebClient(protocol, options) if protocol in WEB else Client(protocol, options)


class Client:
    """Any store. A change to an object shows only when its stamp is asked for again."""

    def __init__(self, protocol: str, options: Mapping[str, Any]) -> None:
        own = {"skip_instance_cache": True, "use_listings_cache": False}
        self.fs = filesystem_class(protocol)(**{**options, **own})
        self.writes_whole = protocol in EXTRAS

    def stamp(self, path: str) -> Stamp | None:
        """None for a folder."""
        info = self.fs.info(path)
        return None if info["type"] == "directory" else _stamp(info)

    def is_folder(self, path: str) -> bool:
        try:
            return self.stamp(path) is None
        except FileNotFoundError:
            return False

    def objects(self, folder: str) -> dict[str, Stamp]:
        found = self.fs.find(folder, detail=True)
        return {path: _stamp(info) for path, info in found.items() if not path.endswith("/")}

    def read(self, path: str, start: int, stop: int, stamp: Stamp) -> bytes:
        return self.fs.cat_file(path, start=start, end=stop)

    def upload(self, local: str, path: str) -> None:
        if self.writes_whole:
            self.fs.put_file(local, path)
            return
        scratch = f"{path.rpartition('/')[0]}/.{secrets.token_hex(6)}.tmp"
        try:
            self.fs.put_file(local, scratch)
            self.fs.mv(scratch, path)
        finally:
            if self.fs.exists(scratch):
                self.fs.rm_file(scratch)


def _stamp(info: Mapping[str, Any]) -> Stamp:
    version = next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), None)
    return Stamp(info["size"], version)


class S3Client(Client):
    """Each read names the ETag that it expects."""

    def __init__(self, protocol: str, options: Mapping[str, Any]) -> None:
        # botocore and s3fs would each multiply our attempts by five.
        config = {"retries": {"total_max_attempts": 1}, "max_pool_connections": MOST_AT_ONCE}
        config["user_agent"] = "fwdesign"  # botocore spends an eighth of a request on its own.
        configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        config |= configured | (options.get("config_kwargs") or {})
        super().__init__(protocol, {**options, "config_kwargs": config})
        self.fs.retries = 1
        self.fs.connect()

    def read(self, path: str, start: int, stop: int, stamp: Stamp) -> bytes:
        bucket, key, version = self.fs.split_path(path)
        request = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-{stop - 1}"}
        if stamp.version:
            request["IfMatch"] = stamp.version
        if version:
            request["VersionId"] = version
        return sync(self.fs.loop, self._get, request | self.fs.req_kw)

    def is_folder(self, path: str) -> bool:
        bucket, key, _ = self.fs.split_path(path)
        request = {"Bucket": bucket, "Prefix": f"{key}/", "MaxKeys": 1} | self.fs.req_kw
        return bool(self.fs.call_s3("list_objects_v2", **request).get("Contents"))

    async def _get(self, request: dict[str, Any]) -> bytes:
        body = (await self.fs._call_s3("get_object", **request))["Body"]
        try:
            return await body.read()
        finally:
            body.close()


class WebClient(Client):
    """It only ever sends GET, for which a URL may be signed, and it logs no URL, as fsspec does."""

    def stamp(self, path: str) -> Stamp:
        return sync(self.fs.loop, self._get, path, 0, 1)[0]

    def read(self, path: str, start: int, stop: int, stamp: Stamp) -> bytes:
        found, content = sync(self.fs.loop, self._get, path, start, stop)
        if stamp.version is not None and found != stamp:
            raise ChangedError.of(shown(path))
        return content

    async def _get(self, url: str, start: int, stop: int) -> tuple[Stamp, bytes]:
        import aiohttp
        import yarl

        timeout = aiohttp.ClientTimeout(sock_connect=CONNECT_TIME, sock_read=READ_TIME)
        keywords = {"timeout": timeout, **self.fs.kwargs}
        wanted = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        keywords["headers"] = {**keywords.get("headers", {}), **wanted}
        session = await self.fs.set_session()
        is_signed = "?" in url  # Then it must go exactly as it came.
        async with session.get(yarl.URL(url, encoded=is_signed), **keywords) as response:
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified")
            if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return Stamp(0, version), b""
            response.raise_for_status()
            content = await response.read()
        if response.status == HTTPStatus.PARTIAL_CONTENT:
            return Stamp(int(headers["Content-Range"].rpartition("/")[2]), version), content
        return Stamp(len(content), version), content[start:stop]  # It serves only whole files.
