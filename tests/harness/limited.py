"""A fleet that runs from its kits, in network namespaces, on links of limited rate."""

from contextlib import ExitStack

from tests.harness.kits import provision, start_device
from tests.harness.namespaces import Network


class LimitedFleet(ExitStack):
    """The sites g1, g2, ... with the workers w-1, w-2, ... Its fleet file gives no timings.

    `mbit` is the rate of each uplink, and `site_mbit` that of each gateway's link to its workers.
    """

    def __init__(self, gateways, workers, mbit, site_mbit):
        super().__init__()
        self.sites = {
            f"g{g}": [f"g{g}/w-{w}" for w in range(1, workers + 1)] for g in range(1, gateways + 1)
        }
        self.network = Network(["server", *self.sites], self.sites)
        self.processes = {}
        self._rates = mbit, site_mbit

    def __enter__(self):
        self.enter_context(self.network)
        for gateway in self.sites:
            for mbit, interface in zip(self._rates, ("eth0", "site0"), strict=True):
                self.network.limit(gateway, mbit, interface)
        return self

    def start(self, folder, tables, *flags):
        """Provision the fleet in `folder`, with these tables and flags, and start its devices."""
        addresses, self.file, self.kits = (
            self.network.addresses,
            folder / "fleet.toml",
            folder / "kits",
        )
        lines = [tables, "[network]", f'server-host = "{addresses["server"]}"']
        for name, workers in self.sites.items():
            lines += ["[[gateway]]", f'name = "{name}"', f'host = "{addresses[name]}"']
            lines.append(f'worker = [{{ name = "w", count = {len(workers)} }}]')
        folder.mkdir(parents=True, exist_ok=True)
        self.file.write_text("\n".join(lines) + "\n")
        provision(self.file, self.kits, *flags)
        for gateway, workers in self.sites.items():
            for device in (gateway, *workers):
                started = start_device(self.kits, device, prefix=self.network.on(device))
                self.processes[device] = self.enter_context(started)

    def serving(self, run, *flags):
        """Return a context in which `hgc-fl serve` writes `run`."""
        return run.running("serve", self.kits / "server", *flags, prefix=self.network.on("server"))
