"""The commands that are about real devices."""

from hgc_fl.cli.devices.boards import deploy, logs
from hgc_fl.cli.devices.kits import doctor, provision
from hgc_fl.cli.devices.status import status

__all__ = ["deploy", "doctor", "logs", "provision", "status"]
