"""Keep a second run out of a store, also where the file system has no locks."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(store: Path) -> Iterator[None]:
    lock: filelock.BaseFileLock = filelock.FileLock(store.with_name(f".{store.name}.lock"))
    try:
        _acquire(lock, store)
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        lock = filelock.SoftFileLock(store.with_name(f".{store.name}.held"))
        _acquire(lock, store)
    try:
        yield
    finally:
        lock.release()


def _acquire(lock: filelock.BaseFileLock, store: Path) -> None:
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"{store} is in use by another run; wait for it to end. If that run was killed, on a "
            f"file system without locks, delete {lock.lock_file}"
        ) from None
