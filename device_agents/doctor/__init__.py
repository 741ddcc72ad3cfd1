"""The doctor, which checks one device. It works without NumPy, which may be what is missing."""

from __future__ import annotations

from contextlib import suppress

from device_agents.doctor import board, dry_run, network, sensors, wifi
from device_agents.doctor.data import check_data
from device_agents.doctor.kit import check_kit, running_parts
from device_agents.doctor.report import Report
from device_agents.kit.settings import GatewaySettings, WorkerSettings
from device_agents.kit.shelf import Shelf
from device_agents.protocol.names import device_name
from device_agents.protocol.topics import Hop
from device_agents.version import PROTOCOL, __version__

__all__ = ["brief_report", "examine"]


def examine(settings: WorkerSettings | GatewaySettings) -> Report:
    """Run every check on this device: its hardware, data, brokers and kit, and a dry run."""
    facts = board.describe()
    checks = [board.check_memory(), board.check_disk(settings.cache), *board.check_throttling()]
    checks += wifi.check_wifi()
    checks += [check_data(settings.data, settings.share)] if settings.data else []
    prefix = settings.site.prefix
    if isinstance(settings, WorkerSettings):
        device, site = (
            device_name(settings.gateway, settings.name),
            Hop.site(prefix, settings.gateway),
        )
        name = settings.name
        subscribed = site.broadcast, site.to_child(name)
        checks += network.check_broker("site", settings.site, site.echo(name), subscribed)
    else:
        device, site, up = settings.name, Hop.site(prefix, settings.name), Hop.uplink(prefix)
        checks += network.check_broker(
            "site", settings.site, site.echo(), [site.from_all(settings.workers)]
        )
        subscribed = up.broadcast, up.to_child(device)
        checks += network.check_broker("uplink", settings.uplink, up.echo(device), subscribed)
    kit_checks, parts = check_kit(settings.origin)
    check, found = dry_run.check_gradient(settings)
    checks += [*kit_checks, check, *board.check_gpu(found)]
    return Report(device, __version__, PROTOCOL, {**facts, **found}, checks, parts)


def brief_report(settings: WorkerSettings | GatewaySettings) -> dict[str, object]:
    """Return this device's version, kit, model and readings, for `hgc-fl status` and for a run."""
    return {
        "version": __version__,
        "kit": running_parts(settings.origin),
        "model": _published_model(settings),
        "board": sensors.board_id(),
        "readings": sensors.read_sensors(settings.cache),
    }


def _published_model(settings: WorkerSettings | GatewaySettings) -> dict[str, object] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        if settings.origin and (bundle := Shelf(settings.origin.folder).current):
            return bundle.about()
    return None
