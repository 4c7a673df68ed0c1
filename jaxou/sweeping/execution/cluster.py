"""Spread chunks over a Dask cluster, whose workers first show that they have the caller's model."""

import contextlib
import functools
import hashlib
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import distributed

from jaxou.base import runtime
from jaxou.sweeping.execution import workers
from jaxou.sweeping.plan import identity
from jaxou.sweeping.plan.chunks import Chunk, Plan
from jaxou.sweeping.plan.functions import function_of
from jaxou.sweeping.plan.program import USER_CODE
from jaxou.sweeping.plan.settings import Settings
from jaxou.sweeping.user_code import inventory
from jaxou.sweeping.user_code.randomness import HOW_TO_SEED

_INLINE_BYTES = 100_000
_SECONDS_BETWEEN_LOOKS = 2
_UNPACKING = threading.Lock()


def _release() -> str:
    """jaxou's version with a hash of its sources, since checkouts share a version number."""
    sources = sorted(Path(runtime.__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256("".join(x.read_text("utf-8") for x in sources).encode())
    return f"{runtime.VERSION} (sources {digest.hexdigest()[:12]})"


RELEASE = _release()


class _Job(NamedTuple):
    """What a worker needs to rebuild the plan, and to check that it has the caller's model."""

    run: str
    """A new identifier for each sweep, so that a worker never reuses an earlier plan."""
    settings: Settings
    recipe: bytes
    extents: dict[str, int]
    description: dict[str, Any]
    inventory: inventory.Inventory
    probe: list[float] | None
    stage: workers.Stage | None


def run(
    plan: Plan, chunks: Iterable[Chunk], stage: workers.Stage | None, client: distributed.Client
) -> Iterator[workers.Done]:
    """Yield each chunk with its results. Dask gives those of a worker that dies to another."""
    described = identity.describe(plan), *_examine(plan)
    if described[-1] is None and plan.randomness and not plan.randomness.makes_generators:
        raise ValueError(
            "the model draws from a source that each worker would get a copy of, so they would "
            f"repeat each other's draws. {HOW_TO_SEED}"
        )
    recipe = cloudpickle.dumps(plan.recipe)
    # As bytes, so that the scheduler need not import the model, and a worker can cache by value.
    job = cloudpickle.dumps(
        _Job(uuid.uuid4().hex, plan.settings, recipe, plan.extents, *described, stage)
    )
    shared = job if len(job) < _INLINE_BYTES else client.submit(bytes, job)
    submit = functools.partial(client.submit, _task_for(RELEASE), shared, pure=False)
    wait = functools.partial(_wait, client)
    yield from workers.bounded(submit, wait, chunks, lambda: 2 * sum(client.nthreads().values()))


def _wait(client: distributed.Client, tasks: set[Any], return_when: str) -> Any:
    """Wait for tasks, and warn if there is no worker. A queue of jobs may yet send some."""
    had_workers = True
    while True:
        with contextlib.suppress(TimeoutError), client.as_current():  # it need not be the default
            return distributed.wait(tasks, timeout=_SECONDS_BETWEEN_LOOKS, return_when=return_when)
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers:
            warnings.warn(
                "the cluster has no workers left, and the sweep waits until one joins. Start some, "
                "or stop with Ctrl-C; a store keeps what is done",
                RuntimeWarning,
                stacklevel=1,
            )
        had_workers = has_workers


def _examine(plan: Plan) -> tuple[inventory.Inventory, list[float] | None]:
    """Record what a user's code reads and builds, for the caller and a worker to compare."""
    functions = {name: function_of(x) for name, x in plan.outputs.observables if x.is_users}
    before, probe = inventory.take(plan.model, functions), identity.probe(plan)
    return inventory.unchanged(before, inventory.take(plan.model, functions)), probe


def _task_for(release: str) -> Callable[[bytes, Chunk], workers.Done]:
    """The function that workers run, which first checks that they have this release.

    It is an inner function, so it is pickled by value and runs whichever jaxou a worker has.
    """

    def compute_chunk(job: bytes, chunk: Chunk) -> Any:
        import importlib

        version = importlib.import_module("jaxou").__version__
        try:
            there = importlib.import_module("jaxou.sweeping.execution.cluster")
        except ModuleNotFoundError:
            there = None
        if there is None or release != there.RELEASE:
            found = there.RELEASE if there else f"{version} (older sources)"
            raise ValueError(
                f"a worker has jaxou {found}, and this process has {release}. Install the same "
                "on both, and restart the workers"
            )
        return there.work(job, chunk)

    return compute_chunk


def work(job: bytes, chunk: Chunk) -> workers.Done:
    with _UNPACKING:
        plan, stage = _unpack(job)
    return workers.hand_in(plan, chunk, plan.compute(chunk), stage)


@functools.lru_cache(maxsize=2)
def _unpack(packed: bytes) -> tuple[Plan, workers.Stage | None]:
    job: _Job = cloudpickle.loads(packed)
    with job.settings.applied(), USER_CODE:
        try:
            recipe = cloudpickle.loads(job.recipe)
        except (ImportError, AttributeError) as error:
            raise _another_model(f"it cannot import it ({error})") from None
        plan = Plan(*recipe)
    found, probe = _examine(plan)
    if change := inventory.difference(job.inventory, found):
        raise _another_model(change)
    plan.use_chunks(job.extents)
    if change := identity.difference(identity.describe(plan), job.description):
        raise ValueError(f"a worker would compute a different sweep: {change}")
    if not identity.same_model(job.probe or [], probe or [], plan.precision):
        raise _another_model("it builds other processes, perhaps from a file or the environment")
    return plan, job.stage


def _another_model(change: str) -> ValueError:
    return ValueError(
        f"a worker has another model than this process: {change}. A worker imports the model's "
        "module itself. After editing that, call client.restart(); to send it as it is here, "
        "call cloudpickle.register_pickle_by_value(module)"
    )
