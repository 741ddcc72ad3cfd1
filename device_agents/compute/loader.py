"""Turns a plan's job into something that a worker can compute, if its kit allows that job."""

from __future__ import annotations

from device_agents.compute.client_app import ClientAppComputation
from device_agents.compute.gradients import Gradients
from device_agents.compute.local_data import LocalData
from device_agents.kit.fingerprint import OwnCode
from device_agents.kit.settings import WorkerSettings
from device_agents.protocol.messages import APP, Assign, Job
from device_agents.sums.encoding import Computation
from device_agents.tasks.base import Task
from device_agents.tasks.registry import BUILT_IN, load_task


class Loader:
    """Makes the `Computation` for each plan that a worker is assigned.

    The latest job's task or app is kept, so that a new plan does not load it again.
    """

    def __init__(self, settings: WorkerSettings, local: LocalData) -> None:
        self._settings, self._local = settings, local
        self._task: tuple[Job, Task] | None = None
        self._app: tuple[Job, ClientAppComputation] | None = None
        self._code = OwnCode(settings)

    def load(self, assign: Assign) -> Computation:
        """Return the computation for a plan's job: a Flower app, or a task's gradients.

        Raise `PermissionError` if this device was not provisioned for that job.
        """
        job, settings = assign.job, self._settings
        if job.fingerprint and job.task not in BUILT_IN:
            self._code.require(job.fingerprint, job.contents)
        if job.task == APP:
            if settings.app is None:
                raise PermissionError("this kit holds no Flower app; provision it with --app")
            if self._app is None or self._app[0] != job:
                self._end_app()
                name = f"{settings.gateway}/{settings.name}"
                scripts = settings.client_commands
                self._app = job, ClientAppComputation(settings.app, job, name, scripts)
            self._app[1].local.update(self._local.partitions(assign))
            return self._app[1]
        self._end_app()
        if job.task not in (*BUILT_IN, *settings.tasks):
            raise PermissionError(
                f"this kit does not name the task {job.task!r}; provision it with that task"
            )
        return Gradients(self.task_of(job), job, self._local.shards(assign))

    def task_of(self, job: Job) -> Task:
        """Return the task of a job that `load` has allowed."""
        if self._task is None or self._task[0] != job:
            code = self._settings.code
            self._task = job, load_task(job.task, job.input_shape, job.classes, code, job.seed)
        return self._task[1]

    def _end_app(self) -> None:
        """End the processes of the Flower app that is loaded, if there is one."""
        if self._app:
            self._app[1].close()
        self._app = None
