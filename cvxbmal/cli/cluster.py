"""`--scheduler`: running on a Dask cluster that the user has started."""

import contextlib
from collections.abc import Iterator

from cvxbmal.core.errors import InputError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 30


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the cluster Dask's current scheduler for a while."""
    if address is None:
        yield
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'cvxbmal[dask]'.") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError):
        raise InputError(
            f"No Dask scheduler answered at {address}: start `dask scheduler`, and pass the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The scheduler at {address} has no workers: start `dask worker {address}`.") from None
        try:
            yield
        except distributed.KilledWorker:
            raise InputError(
                "The same task killed several workers: give them more memory, and the same version of cvxbmal."
            ) from None
