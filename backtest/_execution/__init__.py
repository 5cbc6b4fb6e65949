"""Runs tasks in this process's threads, in worker processes, or on a Dask cluster."""

from covrank._execution.run import THREAD_NAME, Records, executing, run_tasks
from covrank._execution.runner import Runner
from covrank._execution.supervision import (
    Conduct,
    Supervisor,
    cause_of,
    limit_threads,
    supervised,
    users_code,
)
from covrank._execution.task import Task, Work

__all__ = [
    "THREAD_NAME",
    "Conduct",
    "Records",
    "Runner",
    "Supervisor",
    "Task",
    "Work",
    "cause_of",
    "executing",
    "limit_threads",
    "run_tasks",
    "supervised",
    "users_code",
]
