"""Sending our functions through a cluster as opaque bytes.

The scheduler then needs no fwdesign, and a worker that lacks it or has another version says so
plainly, whenever it joined, instead of failing to unpickle or returning subtly different scores.
"""

from collections.abc import Callable
from typing import Any

import cloudpickle

from fwdesign.version import __version__, source_digest

#: Begins the message of a worker that cannot do our work.
UNFIT = "The worker "


def pack(value: object) -> tuple[str, str, bytes]:
    return __version__, source_digest(), cloudpickle.dumps(value)


def _define_call() -> Callable[..., Any]:
    # A nested function that uses no global is pickled by value, and so imports nothing of ours.
    def call(payload: tuple[str, str, bytes], *arguments: Any) -> Any:
        import pickle

        version, digest, content = payload
        try:
            import fwdesign
            import fwdesign.api.public  # All of it, so that threads do not import parts at once.
            import fwdesign.version

            found = fwdesign.__version__, fwdesign.version.source_digest()
            fault = f"has fwdesign {found[0]} (build {found[1]})"
        except (ImportError, AttributeError) as error:
            found, fault = None, f"cannot import fwdesign ({error})"
        if found != (version, digest):
            from distributed import get_worker

            raise ImportError(
                f"The worker {get_worker().address} {fault}, and this client has {version} "
                f"(build {digest}). Install the same on every worker."
            )
        return pickle.loads(content)(*arguments)

    return call


#: `call(pack(function), *arguments)` is `function(*arguments)`.
call = _define_call()
