"""Long work is seen, and ends when it is abandoned."""

import re
import threading
from concurrent.futures import CancelledError

import pytest

from extremofit._core import progress, stop_if_abandoned, thread_map


def test_an_interrupt_ends_the_tasks_of_other_threads_however_nested():
    started, stopped, give_up = threading.Event(), threading.Event(), threading.Event()

    def endless(_):
        started.set()
        try:
            while not give_up.wait(0.001):
                stop_if_abandoned()
        except CancelledError:
            stopped.set()

    def task(i):
        if i:
            return thread_map(endless, range(2), n_jobs=2)
        started.wait(60)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        thread_map(task, range(2), n_jobs=2)
    stopped.wait(60)
    give_up.set()
    assert stopped.is_set()
    stop_if_abandoned()  # later work in this thread goes on


def test_a_bar_appears_before_the_first_task_ends(monkeypatch):
    drawn = threading.Event()

    class Terminal:
        def isatty(self):
            return True

        def write(self, text):
            if "0/1" in text:
                drawn.set()

        def flush(self):
            pass

    monkeypatch.setattr("sys.stderr", Terminal())
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    assert thread_map(drawn.wait, [60], progress=None) == [True]


@pytest.mark.parametrize(("seconds", "said"), [(60, "about 5 minutes"), (1, "")])
def test_long_work_says_how_long_it_will_take(capsys, monkeypatch, seconds, said):
    done = []
    monkeypatch.setattr("tqdm.std.time", lambda: seconds * len(done))
    thread_map(done.append, range(5), n_jobs=1, progress=True, label="bootstrap")
    line = re.search(r"bootstrap: this will take (.*)\.", capsys.readouterr().err)
    assert (line[1] if line else "") == said
