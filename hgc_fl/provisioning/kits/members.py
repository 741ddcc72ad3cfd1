"""Keeps a worker's name, and so its kit and identity, when the `count` of its table changes."""

from dataclasses import replace
from pathlib import Path

from device_agents.protocol.names import device_name
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet, load_fleet
from hgc_fl.fleet.tables import WorkerTable


def earlier_fleet(server: Path) -> Fleet | None:
    """Return the fleet that the kit `server` was last written for, or None if there is none."""
    try:
        return load_fleet(server / "fleet.toml")
    except InputError:
        return None


def keep_names(fleet: Fleet, earlier: Fleet | None) -> tuple[Fleet, dict[str, str]]:
    """Return `fleet` with its workers' earlier names, and a map from the file's names to those.

    The first worker of a table is `pi` if `count` is 1, and `pi-1` otherwise. It is one board, so
    it keeps the name that it got first, and with that its kit and its identity.
    """
    sites = {gateway.name: gateway.worker for gateway in earlier.gateways} if earlier else {}
    gateways, kept = [], {}
    for gateway in fleet.gateways:
        names = {worker.name for worker in gateway.worker}
        before = {worker.name: worker for worker in sites.get(gateway.name, ())}
        gone = {name: worker for name, worker in before.items() if name not in names}
        workers = []
        for worker in gateway.worker:
            if worker.name not in before and (name := _former_name(worker, gone)):
                del gone[name]
                kept[device_name(gateway.name, worker.name)] = device_name(gateway.name, name)
                worker = worker.model_copy(update={"name": name})
            workers.append(worker)
        gateways.append(gateway.model_copy(update={"worker": tuple(workers)}))
    return replace(fleet, gateways=tuple(gateways)), kept


def _former_name(worker: WorkerTable, gone: dict[str, WorkerTable]) -> str | None:
    """Return the name among the `gone` workers that was this same board's, if there is one."""
    for name in (f"{worker.name}-1", worker.name.removesuffix("-1")):
        if name in gone and gone[name].ssh in (None, worker.ssh):
            return name
    return None
