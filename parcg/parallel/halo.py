"""The exchange of the vector entries that a rank needs and its neighbours own."""

import weakref
from time import perf_counter
from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector, as_array, checked_numbers, index_type
from parcg.errors import InputError
from parcg.kernels.vectors import add_at, take
from parcg.parallel.exchange import Route, pieces
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

_TAG = 2


class HaloPlan:
    """The plan for fetching `ghosts`: ascending global numbers of entries that other ranks own."""

    def __init__(self, layout: Layout, ghosts: Indices) -> None:
        self.ghosts = ghosts
        self.route = Route(layout._team, np.diff(np.searchsorted(ghosts, layout._offsets)))
        # The local entries that others want, neighbour by neighbour.
        self.shared = (self.route.forward(ghosts) - layout.start).astype(index_type(layout._count))
        self.seconds = 0.0
        self._channels: dict[np.dtype, Channel] = {}

    def channel(self, dtype: np.dtype) -> "Channel":
        """The buffers and requests for vectors of one type."""
        if dtype not in self._channels:
            self._channels[dtype] = Channel(self.route, dtype)
        return self._channels[dtype]

    def start(self, x: Vector) -> "Channel":
        """Begin to fetch the ghost entries of x."""
        channel = self.channel(x.dtype)
        take(x, self.shared, channel.shared)
        self.post(channel.fetch)
        return channel

    def finish(self, channel: "Channel") -> Vector:
        """Wait for the ghost entries. They are valid until the next exchange."""
        self.wait(channel.fetch)
        return channel.ghosts

    def finish_adding(self, channel: "Channel", y: Vector) -> None:
        """Wait for the exchange that ran backwards, and add what it brought to y."""
        self.wait(channel.give_back)
        add_at(y, self.shared, channel.shared)

    def fetch_rows(self, array: Vector) -> Vector:
        """The ghosts' rows of an array of any type. For set-up: it keeps no buffers."""
        return self.route.reversed().forward(array[self.shared])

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
        started = perf_counter()
        MPI.Prequest.Startall(requests)
        self.seconds += perf_counter() - started

    def wait(self, requests: list[MPI.Prequest]) -> None:
        started = perf_counter()
        MPI.Request.Waitall(requests)
        self.seconds += perf_counter() - started


class Channel:
    """Two buffers, with persistent requests from `shared` to `ghosts` and the other way."""

    def __init__(self, route: Route, dtype: np.dtype) -> None:
        comm = route.team.comm
        self.ghosts = np.zeros(int(route.sent.sum()), dtype)
        self.shared = np.zeros(int(route.received.sum()), dtype)
        ghosts, shared = list(pieces(self.ghosts, route.sent)), list(pieces(self.shared, route.received))
        self.fetch, self.give_back = (
            [comm.Recv_init(piece, rank, _TAG) for rank, piece in inbox]
            + [comm.Send_init(piece, rank, _TAG) for rank, piece in outbox]
            for inbox, outbox in ((ghosts, shared), (shared, ghosts))
        )
        weakref.finalize(self, _free, self.fetch + self.give_back)


def _free(requests: list[MPI.Prequest]) -> None:
    # Freeing a request is local, so the ranks may collect their garbage at different times.
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


class Halo:
    """A plan, made once, for reading entries of distributed vectors by their global numbers.

    `numbers` lists the entries that this rank wants, in any order. It may repeat some, and include
    the rank's own.
    """

    def __init__(self, layout: Layout, numbers: Any) -> None:
        with layout._team.together():
            numbers = checked_numbers(numbers, layout.size, "numbers").astype(np.int64)
            own = (numbers >= layout.start) & (numbers < layout.stop)
            ghosts = np.unique(numbers[~own])
            # Places in this rank's entries followed by the ghosts.
            self._places = np.where(
                own, numbers - layout.start, layout._count + np.searchsorted(ghosts, numbers)
            )
        self._layout, self._plan = layout, HaloPlan(layout, ghosts)

    def fetch(self, x: Any) -> Vector:
        """x[numbers], given this rank's entries of x."""
        x = self._layout._vector(x, "x")
        return np.concatenate([x, self._plan.finish(self._plan.start(x))])[self._places]

    def accumulate(self, values: Any) -> Vector:
        """This rank's entries of the vector y in which every rank has done y[numbers] += values."""
        layout, plan = self._layout, self._plan
        with layout._team.together():
            values = as_array(values, "values")
            if values.shape != self._places.shape:
                raise InputError(f"values has the shape {values.shape}, and numbers {self._places.shape}")
        sums = np.zeros(layout._count + len(plan.ghosts), layout._common_type(values))
        np.add.at(sums, self._places, values)
        return plan.add_to_owners(sums)
