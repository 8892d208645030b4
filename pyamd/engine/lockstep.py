"""Lets independent tasks ask for their forces together, though each is written as if it were alone.

Each task has a thread, and only one runs at a time, in a fixed order. A task runs until it asks a
question. Once all wait, their questions are answered in one call.
"""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")
Result = TypeVar("Result")


class _Task(threading.Thread):
    def __init__(self, work: Callable[[], Any], paused: threading.Semaphore) -> None:
        super().__init__(daemon=True)
        self.work, self.paused, self.turn = work, paused, threading.Semaphore(0)
        self.questions: list[Any] = []
        self.answers: list[Any] | BaseException = []
        self.children: list[_Task] = []
        self.result: Any = None
        self.error: BaseException | None = None
        self.is_done = False

    def run(self) -> None:
        self.turn.acquire()
        try:
            self.result = self.work()
        except BaseException as error:
            self.error = error
        self.is_done = True
        self.paused.release()

    def pause(self) -> None:
        self.paused.release()
        self.turn.acquire()


class Lockstep(Generic[Question, Answer]):
    def __init__(self, answer_all: Callable[[list[Question]], list[Answer]]) -> None:
        self._answer_all = answer_all
        self._paused = threading.Semaphore(0)
        self._waiting: deque[_Task] = deque()

    def ask(self, questions: list[Question]) -> list[Answer]:
        if not isinstance(task := threading.current_thread(), _Task):
            return self._answer_all(questions)
        task.questions = questions
        task.pause()
        if isinstance(task.answers, BaseException):
            raise task.answers
        return task.answers

    def map(self, work: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]) -> list[Result]:
        """A task may call this too. The first error is raised once all have ended."""
        own = [_Task(functools.partial(work, *task), self._paused) for task in tasks]
        for each in own:
            each.start()
        self._waiting += own
        if isinstance(parent := threading.current_thread(), _Task):
            parent.children = own
            parent.pause()
        else:
            self._run_all()
        if error := next((each.error for each in own if each.error), None):
            raise error
        return [each.result for each in own]

    def _run_all(self) -> None:
        while self._waiting:
            if task := next(filter(_can_go_on, self._waiting), None):
                task.turn.release()
                self._paused.acquire()
                if task.is_done:
                    self._waiting.remove(task)
            else:
                self._answer([each for each in self._waiting if each.questions])

    def _answer(self, tasks: list[_Task]) -> None:
        try:
            answers = iter(self._answer_all([e for task in tasks for e in task.questions]))
            for task in tasks:
                task.answers = [next(answers) for _ in task.questions]
        except BaseException as error:
            for task in tasks:
                task.answers = error
        for task in tasks:
            task.questions = []


def _can_go_on(task: _Task) -> bool:
    return not task.questions and all(each.is_done for each in task.children)
