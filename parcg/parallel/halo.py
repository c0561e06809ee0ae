"""The exchange of the vector entries that a rank needs and its neighbours own."""

import weakref
from copy import copy
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Indices, Vector, as_array, checked_numbers, index_type
from parcg.errors import InputError
from parcg.kernels.vectors import add_at, take
from parcg.parallel.exchange import Redistribution, pieces
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

_TAG = 2  # a redistribution's messages have 1
_start, _wait = MPI.Prequest.Startall, MPI.Request.Waitall


class Scatter:
    """Like a VecScatter, it fetches `ghosts`: ascending global numbers of entries that other ranks own."""

    def __init__(self, layout: Layout, ghosts: Indices) -> None:
        ghosts, plan = (
            np.ascontiguousarray(ghosts, np.int64),
            Redistribution(layout.mpi, layout.shares(ghosts)),
        )
        self.use(plan, ghosts, plan.exchange(ghosts) - layout.start, layout.count)

    def use(self, plan: Redistribution, ghosts: Indices, shared: Indices, count: int) -> None:
        """`shared` are the entries, of this rank's `count`, that others want, neighbour by neighbour."""
        self.redistribution, self.ghosts, self.shared = plan, ghosts, shared.astype(index_type(count))
        self.seconds, self._count, self.is_empty = 0.0, count, not len(ghosts) and not len(shared)
        self._channels: dict[np.dtype, ScatterBuffers] = {}
        self._wider: dict[int, Scatter] = {}

    def in_blocks(self, m: int) -> "Scatter":
        """The same plan, for vectors with m entries for each of these. Local."""
        if m > 1 and m not in self._wider:
            ghosts, shared = (
                (m * each.astype(np.int64)[:, None] + np.arange(m)).ravel()
                for each in (self.ghosts, self.shared)
            )
            self._wider[m] = copy(self)
            self._wider[m].use(self.redistribution.expanded(m, m), ghosts, shared, m * self._count)
        return self._wider.get(m, self)

    def channel(self, dtype: np.dtype) -> "ScatterBuffers":
        """The buffers and requests for vectors of one type."""
        if dtype not in self._channels:
            self._channels[dtype] = ScatterBuffers(self.redistribution, dtype)
        return self._channels[dtype]

    def start(self, x: Vector) -> "ScatterBuffers":
        """Begin to fetch the ghost entries of x."""
        channel = self.channel(x.dtype)
        take(x, self.shared, channel.shared)
        self.post(channel.fetch)
        return channel

    def fetch(self, x: Vector) -> Vector:
        """`start` and `finish` in as few steps as can be, and untimed."""
        channel = self._channels.get(x.dtype) or self.channel(x.dtype)
        take(x, self.shared, channel.shared)
        _start(channel.fetch)
        _wait(channel.fetch)
        return channel.ghosts

    def finish(self, channel: "ScatterBuffers") -> Vector:
        """Wait for the ghost entries. They are valid until the next exchange."""
        self.wait(channel.fetch)
        return channel.ghosts

    def finish_adding(self, channel: "ScatterBuffers", y: Vector) -> None:
        """Wait for the exchange that ran backwards, and add what it brought to y."""
        self.wait(channel.give_back)
        add_at(y, self.shared, channel.shared)

    def fetch_rows(self, array: Vector) -> Vector:
        """The ghosts' rows of an array of any type. For set-up: it keeps no buffers."""
        return self.redistribution.reversed().exchange(np.ascontiguousarray(array[self.shared]))

    def extended(self, array: Vector) -> Vector:
        """This rank's rows of an array, followed by the ghosts'."""
        return np.concatenate([array, self.fetch_rows(array)])

    def add_to_owners(self, extended: Vector) -> Vector:
        """The adjoint of `extended`: this rank's entries, plus what the others hold of them as ghosts."""
        channel = self.channel(extended.dtype)
        owned = len(extended) - len(self.ghosts)
        y, channel.ghosts[:] = extended[:owned], extended[owned:]
        self.post(channel.give_back)
        self.finish_adding(channel, y)
        return y

    def post(self, requests: list[MPI.Prequest]) -> None:
        _start(requests)

    def wait(self, requests: list[MPI.Prequest]) -> None:
        started = perf_counter()
        _wait(requests)
        self.seconds += perf_counter() - started


class ScatterBuffers:
    """Two buffers, with persistent requests from `shared` to `ghosts` and the other way."""

    def __init__(self, redistribution: Redistribution, dtype: np.dtype) -> None:
        comm = redistribution.mpi.comm
        self.ghosts = np.zeros(redistribution.sent.total, dtype)
        self.shared = np.zeros(redistribution.received.total, dtype)
        self._ends = [
            list(pieces(*each))
            for each in ((self.ghosts, redistribution.sent), (self.shared, redistribution.received))
        ]
        self._comm = comm
        self.fetch = self._requests(*self._ends)

    @cached_property
    def give_back(self) -> list[MPI.Prequest]:
        return self._requests(*self._ends[::-1])

    def _requests(self, inbox: list[tuple[int, Any]], outbox: list[tuple[int, Any]]) -> list[MPI.Prequest]:
        requests = [self._comm.Recv_init(piece, rank, _TAG) for rank, piece in inbox]
        requests += [self._comm.Send_init(piece, rank, _TAG) for rank, piece in outbox]
        weakref.finalize(self, _free, requests)
        return requests


def _free(requests: list[MPI.Prequest]) -> None:
    # Freeing a request is local, so the ranks may collect their garbage at different times.
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


class Halo:
    """A scatter, set up once, for reading entries of distributed vectors by their global indices.

    Parameters
    ----------
    layout : Layout
        How the vectors are distributed.
    numbers : array_like of int
        The global indices that this rank wants, in any order. They may repeat, and include its own.

    Raises
    ------
    InputError
        If an index is out of range or not a whole number.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> layout = parcg.Layout.even(4)
    >>> x = np.arange(layout.start, layout.stop)
    >>> left = parcg.Halo(layout, (x - 1) % 4)  # periodic neighbours
    >>> layout.norm(left.accumulate(left.fetch(x)) - x)
    0.0
    """

    def __init__(self, layout: Layout, numbers: ArrayLike) -> None:
        with layout.mpi.together():
            numbers = checked_numbers(numbers, layout.size, "numbers").astype(np.int64)
            own = (numbers >= layout.start) & (numbers < layout.stop)
            ghosts = np.unique(numbers[~own])
            # Places in this rank's entries followed by the ghosts.
            self._places = np.where(
                own, numbers - layout.start, layout.count + np.searchsorted(ghosts, numbers)
            )
        self._layout, self._scatter = layout, Scatter(layout, ghosts)

    def fetch(self, x: ArrayLike) -> Vector:
        """Read the wanted entries of a distributed vector.

        Parameters
        ----------
        x : array_like
            This rank's entries.

        Returns
        -------
        ndarray
            The whole vector's entries at `numbers`, in their shape.

        Raises
        ------
        InputError
            If `x` does not fit the layout.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> parcg.Halo(layout, [3, 0]).fetch(layout.scatter([10, 20, 30, 40])).tolist()
        [40.0, 10.0]
        """
        x = self._layout.checked_vector(x, "x")
        return np.concatenate([x, self._scatter.finish(self._scatter.start(x))])[self._places]

    def accumulate(self, values: ArrayLike) -> Vector:
        """Add values into a distributed vector: the adjoint of `fetch`.

        Parameters
        ----------
        values : array_like
            One for each of `numbers`.

        Returns
        -------
        ndarray
            This rank's entries of the vector y, at first zero, in which every rank has done y[numbers] +=
            values.

        Raises
        ------
        InputError
            If `values` does not have the shape of `numbers`.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> layout = parcg.Layout.even(4)
        >>> y = parcg.Halo(layout, [0]).accumulate([1.0])  # every rank adds 1 to y[0]
        >>> layout.norm(y) == layout.comm.size
        True
        """
        layout, scatter = self._layout, self._scatter
        with layout.mpi.together():
            values = as_array(values, "values")
            if values.shape != self._places.shape:
                raise InputError(f"values has the shape {values.shape}, and numbers {self._places.shape}")
        sums = np.zeros(layout.count + len(scatter.ghosts), layout.common_type(values))
        np.add.at(sums, self._places, values)
        return scatter.add_to_owners(sums)
