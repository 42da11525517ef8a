"""Feeding a graph of tasks to threads or workers, a bounded number at a time."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from l1pk_dask.runtime.tasks import Needed, Task, substituted


@dataclass(eq=False, slots=True)
class Node:
    """A task, with its dependencies replaced by their numbers in `needs`."""

    task: Task
    needs: list[Node]
    rank: int
    waiting: int
    dependents: list[Node] = field(default_factory=list)
    unfinished_dependents: int = 0
    places: list[int] = field(default_factory=list)
    """Where its summary goes in the caller's list."""
    future: Any = None


class Executor(Protocol):
    """Where tasks run."""

    def has_room(self, running: int) -> bool:
        """Tell whether to submit another task, when so many are unfinished."""

    def submit(self, node: Node) -> Any:
        """Start a task whose dependencies have finished, and return its future."""

    def collect(self, nodes: list[Node]) -> list[Any]:
        """Return the summaries of finished tasks, or raise what one of them raised."""

    def idle(self) -> None:
        """Be told that no task has ended for a second."""

    def abandon(self, futures: list[Any]) -> None:
        """Give up on unfinished tasks."""


def flatten(tasks: Sequence[Task]) -> list[Node]:
    """List tasks and their dependencies depth first, the order that frees values soonest."""
    nodes: dict[int, Node] = {}
    for place, task in enumerate(tasks):
        _visit(task, nodes).places.append(place)
    return list(nodes.values())


def _visit(task: Task, nodes: dict[int, Node]) -> Node:
    if id(task) in nodes:
        return nodes[id(task)]
    needs: list[Node] = []

    def number(mark: Any) -> Any:
        if not isinstance(mark, Task):
            return mark
        needs.append(_visit(mark, nodes))
        return Needed(len(needs) - 1)

    args = substituted(task.args, number)
    node = Node(Task(task.function, args, task.writes), needs, len(nodes), len(needs))
    nodes[id(task)] = node
    for need in needs:
        need.dependents.append(node)
        need.unfinished_dependents += 1
    return node


def drive(nodes: list[Node], executor: Executor, finished: Callable[[int, Any], None]) -> None:
    """Run every node, and call `finished` with the place and summary of each wanted one."""
    ready = [node.rank for node in nodes if not node.waiting]
    running: set[int] = set()
    ended: SimpleQueue[int] = SimpleQueue()
    try:
        while ready or running:
            while ready and (not running or executor.has_room(len(running))):
                node = nodes[heapq.heappop(ready)]
                node.future = executor.submit(node)
                running.add(node.rank)
                node.future.add_done_callback(lambda _, rank=node.rank: ended.put(rank))
            try:
                # Waking now and then lets workers that have just joined get tasks.
                batch = [nodes[ended.get(timeout=1)]]
            except Empty:
                executor.idle()
                continue
            while not ended.empty():
                batch.append(nodes[ended.get()])
            for node, summary in zip(batch, executor.collect(batch), strict=True):
                running.remove(node.rank)
                for place in node.places:
                    finished(place, summary)
                _pass_on(node, ready)
    except BaseException:
        executor.abandon([nodes[rank].future for rank in running])
        raise
    finally:
        for node in nodes:
            # Nodes refer to each other, so their data would otherwise wait for the collector.
            node.future, node.dependents = None, []


def _pass_on(node: Node, ready: list[int]) -> None:
    for dependent in node.dependents:
        dependent.waiting -= 1
        if not dependent.waiting:
            heapq.heappush(ready, dependent.rank)
    for need in node.needs:
        need.unfinished_dependents -= 1
    for done in (node, *node.needs):
        if not done.unfinished_dependents:
            done.future = None
