"""Runs tasks in this process and its forks, in worker processes, or on a Dask cluster."""

from covrank._execution.run import Records, State, executing, run_tasks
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
    "Conduct",
    "Records",
    "Runner",
    "State",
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
