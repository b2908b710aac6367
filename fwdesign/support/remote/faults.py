"""Which of a store's failures to try again, and what to say of the rest."""

import random
import re
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar

from fwdesign.support.errors import InputError

#: A request is made this often at most. The pause doubles each time, to 3 s in all at most.
ATTEMPTS, FIRST_PAUSE = 6, 0.1
#: How much of a client's own words a message repeats.
MOST_DETAIL = 300

#: Each client has its own classes for a connection that broke, and none can be imported here.
_BROKEN = re.compile(
    r"Connect|Timeout|Payload|Incomplete|HTTPClientError|ResponseParser|ClientOSError|BadHttp"
)
_NO_CREDENTIALS = re.compile(r"(No|Partial|Default)Credentials|CredentialRetrieval")
_PASSING = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS
_DENIED = HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN
_ADVICE = "Check the keys in storage_options (--storage-option)"

Returned = TypeVar("Returned")


class AbsentError(InputError):
    """The store answered, and has no such object."""


class DeniedError(InputError):
    """The store answered, and refused."""


class ChangedError(InputError):
    """A file or an object is no longer as it was when the solve began."""

    @classmethod
    def of(cls, name: str) -> "ChangedError":
        return cls(
            f"{name!r} changed while it was being read, so no certificate would hold. "
            "Solve again when nothing is writing to it."
        )


class _Fault(NamedTuple):
    cause: str
    kind: type[InputError] = InputError
    may_pass: bool = False


def attempted(
    request: Callable[[], Returned], verb: str, name: str, scrub: Callable[[str], str]
) -> Returned:
    """The answer to a request, which is repeated while its failure may be a passing one."""
    for attempt in range(ATTEMPTS):
        try:
            return request()
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Every client has its own exceptions.
            fault, detail = _diagnosis(error), str(error) or type(error).__name__
        if not fault.may_pass or attempt == ATTEMPTS - 1:
            break
        time.sleep(FIRST_PAUSE * 2**attempt * random.SystemRandom().uniform(0.5, 1))
    # Raised out here, it has no link to the client's exception, which may hold a secret.
    if fault.kind is ChangedError:
        raise ChangedError.of(name)
    tries = f", in {ATTEMPTS} attempts" if fault.may_pass else ""
    detail = scrub(detail)[:MOST_DETAIL].rstrip(".")
    raise fault.kind(f"Cannot {verb} {name!r}: {fault.cause}{tries}. ({detail})")


def _diagnosis(error: BaseException) -> _Fault:
    chain = list(_with_causes(error))
    status = next(filter(None, map(_status, chain)), 0)
    classes = " ".join(kind.__name__ for each in chain for kind in type(each).__mro__)
    if any(_s3_response(each).get("Error", {}).get("Code") == "NoSuchBucket" for each in chain):
        return _Fault("there is no such bucket")
    if status == HTTPStatus.PRECONDITION_FAILED:
        return _Fault("it changed", ChangedError)
    if status in _DENIED or isinstance(error, PermissionError):
        return _Fault(f"access is denied. {_ADVICE}, and that they have not expired", DeniedError)
    if _NO_CREDENTIALS.search(classes):
        return _Fault(f"no credentials were found. {_ADVICE}, or for public data give anon=True")
    if "Certificate" in classes:
        return _Fault("the server's certificate is not trusted")
    if status in _PASSING or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        return _Fault(f"the server failed with status {status}", may_pass=True)
    if status == HTTPStatus.NOT_FOUND or isinstance(error, FileNotFoundError):
        return _Fault("there is no such object", AbsentError)
    if _BROKEN.search(classes):
        return _Fault("the endpoint did not answer, or its answer broke off", may_pass=True)
    if isinstance(error, TypeError):
        return _Fault("its client does not take these storage_options")
    return _Fault(f"its client raised {type(error).__name__}")


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _s3_response(error: BaseException) -> dict[str, Any]:
    response = getattr(error, "response", None)
    return response if isinstance(response, dict) else {}


def _status(error: BaseException) -> int | None:
    """The HTTP status, where botocore, aiohttp, Azure's client or gcsfs keeps it."""
    found = [_s3_response(error).get("ResponseMetadata", {}).get("HTTPStatusCode")]
    for name in "status", "status_code", "code":
        found.append(getattr(error, name, None))
        if isinstance(found[-1], int):
            break
    return next((status for status in found if isinstance(status, int)), None)
