"""Bring the axes of DataFrames, Series and DataArrays into one order, by their labels."""

import sys
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

Labels = Sequence[Hashable]
"""The labels along one axis: a tuple, or a range if they are only pandas's default numbers."""

Role = str | int
"""What an axis runs over: a letter as in `einsum`, or the negative position of a batch axis."""


class Axis(NamedTuple):
    """The labels along one axis of an argument."""

    title: str
    """What an error message calls the axis, such as "the rows of B"."""
    labels: Labels


def align(
    arguments: Mapping[str, Any],
    axes: Mapping[str, str],
    known: Mapping[str, Axis] | None = None,
    *,
    batches: bool = True,
) -> tuple[Mapping[str, Any], dict[Role, Labels]]:
    """The arguments with their labels in one order, and those labels.

    Args:
        arguments: the first to have labels on an axis sets their order. In a list, each member is
            matched by itself.
        axes: a letter for each of an argument's last axes, as in `einsum`. The others are a batch.
        known: for some letters, the labels that are in force already.
        batches: whether the arguments share their batch axes, which are then matched too.
    """
    members = {name: found for name, x in arguments.items() if (found := _members(name, x))}
    if not members:
        return arguments, {}
    labelled = {key: x for found in members.values() for key, x in found.items()}
    roles = {
        key: _roles(x.ndim, axes.get(name, ""))
        for name, found in members.items()
        for key, x in found.items()
    }
    if batches:
        _check_dimensions(labelled, roles)
    own = {name: _axes(name, x, roles[name]) for name, x in labelled.items()}
    met: dict[Role, list[Axis]] = defaultdict(list, {k: [x] for k, x in (known or {}).items()})
    for name in labelled:
        for role, axis in zip(roles[name], own[name], strict=True):
            met[role] += [axis] if axis and (batches or isinstance(role, str)) else []
    met = {role: _binding(found) for role, found in met.items() if found}
    binding = {axis for found in met.values() for axis in found}

    def ordered(argument: str, path: tuple[Any, ...], x: Any) -> Any:
        if (name := argument + jax.tree_util.keystr(path)) not in labelled:
            return x
        orders = [
            order_of(axis, met[role][0]) if axis in binding else None
            for role, axis in zip(roles[name], own[name], strict=True)
        ]
        for position, role in enumerate(roles[name]):
            # A matrix with labels on one side has the same order on the other.
            sides = [x for r, x in zip(roles[name], orders, strict=True) if r == role and x]
            order = orders[position] or next(iter(sides), None)
            if order and len(order) == x.shape[position] and order != range(len(order)):
                x = x.take(order, position) if _is_pandas(x) else x.isel({x.dims[position]: order})
        return x

    moved = {k: jax.tree.map_with_path(partial(ordered, k), arguments[k]) for k in members}
    return {**arguments, **moved}, {role: found[0].labels for role, found in met.items()}


def order_of(axis: Axis, wanted: Axis) -> Sequence[int]:
    """Where each wanted label is on this axis. Different labels are an error."""
    have, want = _comparable(axis.labels, wanted.labels)
    if have == want:
        return range(len(have))
    advice = "Give both the same labels, or none to go by position"
    for one, other, labels, others in (axis, wanted, have, want), (wanted, axis, want, have):
        present = {*others}
        if extra := [x for x in labels if x not in present]:
            shown = ", ".join(f"{x!r:.40}" for x in extra[:3]) + ", …" * (len(extra) > 3)
            raise ValueError(
                f"the labels disagree: {one.title} have {shown}, which {other.title} lack. {advice}"
            )
    for one, labels in (axis, have), (wanted, want):
        label, count = Counter(labels).most_common(1)[0]
        if count > 1:
            raise ValueError(
                f"{axis.title} cannot be matched with {wanted.title}, since {one.title} have "
                f"{label!r:.40} more than once. {advice}"
            )
    place = {label: position for position, label in enumerate(have)}
    return [place[label] for label in want]


def _comparable(*both: Labels) -> list[list[Hashable]]:
    """Two sets of labels, turned into text unless both are text or neither is.

    A CSV file gives numbers as the labels of its rows, and the same as text for its columns.
    """
    first, second = ({isinstance(x, str) for x in labels} for labels in both)
    return [[*labels] if first == second else [*map(str, labels)] for labels in both]


def _binding(found: list[Axis]) -> list[Axis]:
    """Of the axes with one role, those whose labels have to be matched.

    pandas's default numbers count as labels only beside the same numbers in another order.
    """
    chosen = next((axis for axis in found if not isinstance(axis.labels, range)), None)
    if chosen is None:
        return found[:1]

    def counts(labels: Labels) -> bool:
        one, other = _comparable(labels, chosen.labels)
        return {*one} == {*other}

    return [axis for axis in found if not isinstance(axis.labels, range) or counts(axis.labels)]


def _members(name: str, x: Any) -> dict[str, Any]:
    """The labelled arrays in an argument, under names such as "B" or "B[2]"."""
    if not isinstance(x, list | tuple):
        return {name: x} if _is_labelled(x) else {}
    # A long list of numbers has to be quick. Nothing has labels before pandas is loaded.
    kinds = {type(leaf): leaf for leaf in jax.tree.leaves(x)} if "pandas" in sys.modules else {}
    leaves = jax.tree.leaves_with_path(x) if any(map(_is_labelled, kinds.values())) else []
    return {name + jax.tree_util.keystr(path): y for path, y in leaves if _is_labelled(y)}


def _is_labelled(x: Any) -> bool:
    return _is_pandas(x) or (hasattr(type(x), "isel") and hasattr(type(x), "indexes"))


def _is_pandas(x: Any) -> bool:
    return hasattr(type(x), "iloc")


def _roles(ndim: int, letters: str) -> list[Role]:
    batch = ndim - len(letters)
    return [*range(-batch, 0), *letters[max(-batch, 0) :]]


def _axes(name: str, x: Any, roles: list[Role]) -> list[Axis | None]:
    if _is_pandas(x):
        titles, indexes = ["rows", "columns"] if x.ndim == 2 else ["entries"], x.axes
    else:
        titles, indexes = [f"{dim!r} coordinates" for dim in x.dims], map(x.indexes.get, x.dims)
    labels = [None if index is None else _labels(index) for index in indexes]
    if _is_pandas(x) and roles == 2 * roles[:1] and _numbers_beside_names(*labels):
        labels[0] = None
    return [
        None if found is None else Axis(f"the {title} of {name}", found)
        for title, found in zip(titles, labels, strict=True)
    ]


def _numbers_beside_names(rows: Any, columns: Any) -> bool:
    """Whether a table has named columns, and rows that are merely numbered consecutively."""
    if not rows or not all(isinstance(x, str) and not x.isdigit() for x in columns):
        return False
    return type(rows[0]) is int and [*rows] == [*range(rows[0], rows[0] + len(rows))]


def _labels(index: Any) -> Labels:
    is_default = (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)
    return range(len(index)) if is_default else tuple(index.tolist())


def _check_dimensions(labelled: Mapping[str, Any], roles: Mapping[str, list[Role]]) -> None:
    """Refuse a named batch dimension at two positions, since batches broadcast by position."""
    seen: dict[Hashable, tuple[str, Role]] = {}
    for name, x in labelled.items():
        for dim, role in zip(() if _is_pandas(x) else x.dims, roles[name], strict=False):
            other, its_role = seen.setdefault(dim, (name, role))
            # dim_0, dim_1, … are what xarray calls dimensions that have no names.
            batch = isinstance(role, int) and isinstance(its_role, int)
            if batch and role != its_role and not str(dim).startswith("dim_"):
                raise ValueError(
                    f"the dimension {dim!r} is at different places in the batches of {other} and "
                    f"{name}; give both the same dimensions in the same order"
                )
