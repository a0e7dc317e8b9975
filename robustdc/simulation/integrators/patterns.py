"""What the pattern of a model's Jacobian settles before any run: how to form it, and how to factor it.

Both are eliminations, in the order of H. M. Markowitz, Management Science 3 (1957) 255. For the Jacobian, see
A. Griewank and S. Reese, in Automatic Differentiation of Algorithms (1991) 126.
"""

from __future__ import annotations

import graphlib
import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import casadi as ca

#: The factors are sparse for these many states if at most this share of them is filled, and always for more states.
_EITHER_FACTORS, _FILLED = range(30, 201), 0.2
#: A state is eliminated before the core if that touches under this share of what is left, and a core of this size is.
_LOOSE, _LEAST_CORE = 0.15, 8
#: The chain rule is tried for a Jacobian of at least this many operations, and this many times the function's.
_DEAR, _DEARER = 2000, 4


class Ordering(NamedTuple):
    """The states in the order of their elimination."""

    order: list[int]
    #: Whether to leave out the zeros of the factors throughout.
    sparse: bool
    #: Otherwise, for each loose state, the places of the rows below it and then those of the columns to its right.
    neighbours: list[list[int]]


class Jacobian(NamedTuple):
    """A table of numbers starts with the `partials`, then zeros. Each link adds to one the product of two others."""

    partials: Any
    links: list[tuple[int, int, int]]
    #: The row, the column and the place in the table of each entry, column by column.
    entries: list[tuple[int, int, int]]


class _Graph:
    """The pattern of a matrix, with a place in a table for each entry."""

    def __init__(self, rows: Iterable[int], columns: Iterable[int]) -> None:
        self.places: dict[int, dict[int, int]] = defaultdict(dict)
        self.readers: dict[int, set[int]] = defaultdict(set)
        self._count = 0
        for row, column in zip(rows, columns, strict=True):
            self._place(row, column)

    def _place(self, row: int, column: int) -> int:
        if column not in self.places[row]:
            self.places[row][column], self._count = self._count, self._count + 1
            self.readers[column].add(row)
        return self.places[row][column]

    def work(self, node: int) -> int:
        """Return the number of products that eliminate a node."""
        return len(self.places[node].keys() - {node}) * len(self.readers[node] - {node})

    def cheapest_first(self, nodes: Iterable[int]) -> Iterator[int]:
        """Yield the nodes, each of which the caller eliminates before it takes the next."""
        left = set(nodes)
        queue = sorted((self.work(node), node) for node in left)
        while queue:
            work, node = heapq.heappop(queue)
            if node in left and work == self.work(node):
                left.remove(node)
                touched = left & (self.places[node].keys() | self.readers[node])
                yield node
                for other in touched:
                    heapq.heappush(queue, (self.work(other), other))

    def eliminate(self, node: int) -> list[tuple[int, int, int]]:
        """Join each reader of a node to what that reads, and return the links that do so."""
        read = {column: place for column, place in self.places.pop(node).items() if column != node}
        outer = {row: self.places[row].pop(node) for row in sorted(self.readers.pop(node) - {node})}
        for column in read:
            self.readers[column].discard(node)
        return [(self._place(row, column), a, b) for row, a in outer.items() for column, b in read.items()]


def ordering(pattern: Any) -> Ordering:
    """Return an order of the states that keeps the zeros of a square pattern."""
    n = pattern.size1()
    factor, order = (pattern + pattern.T + ca.Sparsity.diag(n)).ldl(True)  # by approximate minimum degree
    if n >= _EITHER_FACTORS.stop or (n in _EITHER_FACTORS and 2 * factor.nnz() + n <= _FILLED * n**2):
        return Ordering(list(order), True, [])
    graph, loose, neighbours = _Graph(*pattern.get_triplet()), list[int](), list[set[int]]()
    for node in graph.cheapest_first(range(n)):
        if (left := n - len(loose)) <= _LEAST_CORE or graph.work(node) > _LOOSE * left**2:
            break
        loose.append(node)
        neighbours += [graph.readers[node] - {node}, graph.places[node].keys() - {node}]
        graph.eliminate(node)
    loose, neighbours = loose[: len(loose) // 4 * 4], neighbours[: len(loose) // 4 * 8]  # so that the core is aligned
    order = loose + sorted(set(range(n)) - set(loose), key=graph.work)
    return Ordering(order, False, [sorted(map(order.index, nodes)) for nodes in neighbours])


def jacobian(values: Any, variables: Any) -> Jacobian:
    """Return the derivatives of `values`, by the chain rule through their shared terms if that takes less work.

    It does where a few terms, such as a pressure or a total holdup, couple many states.
    """
    whole = ca.jacobian(values, variables)
    work = ca.n_nodes(whole)
    if work > max(_DEAR, _DEARER * ca.n_nodes(values)) and (chained := _chained(values, variables, work)):
        return chained
    return Jacobian(whole, [], list(zip(*whole.sparsity().get_triplet(), range(whole.nnz()), strict=True)))


def _chained(values: Any, variables: Any, most: int) -> Jacobian | None:
    (outer,), names, terms = ca.shared([ca.cse(values)])
    shared, count = ca.vertcat(*names), len(names)
    partials = ca.jacobian(ca.vertcat(*terms, outer), ca.vertcat(shared, variables))
    graph, links = _Graph(*partials.sparsity().get_triplet()), list[tuple[int, int, int]]()
    # Beyond the shared terms, a row is a value and a column is a variable.
    for node in graph.cheapest_first(range(count)):
        if len(links) + graph.work(node) > most:
            return None
        links += graph.eliminate(node)
    entries = [(row - count, column - count, x) for row, own in graph.places.items() for column, x in own.items()]
    spelt_out = ca.substitute(partials, shared, _meanings(names, terms))
    return Jacobian(spelt_out, links, sorted(entries, key=lambda x: x[1::-1]))


def _meanings(names: list[Any], terms: list[Any]) -> Any:
    """Return the terms without the names by which they refer to one another."""
    index, terms = {name.element_hash(): k for k, name in enumerate(names)}, list(terms)
    reads = [[index[key] for x in ca.symvar(term) if (key := x.element_hash()) in index] for term in terms]
    for k in graphlib.TopologicalSorter(dict(enumerate(reads))).static_order():
        (terms[k],) = ca.substitute([terms[k]], [names[x] for x in reads[k]], [terms[x] for x in reads[k]])
    return ca.vertcat(*terms)
