"""pmacct's collectors, nfacctd and sfacctd."""

import csv
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from support.commands import Daemon
from support.needs import need_program
from support.network import LOCAL, Host


class Pmacct(Daemon):
    """Listens on `port`, and prints its rows by these `keys` once a second. `settings` lack the program's prefix."""

    def __init__(
        self, folder: Path, port: int, keys: str, host: Host = LOCAL, program: str = "nfacctd", **settings: str
    ) -> None:
        folder.mkdir(exist_ok=True)
        self.printed, config = folder / f"{program}.csv", folder / f"{program}.conf"
        own = {"ip": "0.0.0.0" if host.namespace else "127.0.0.1", "port": str(port)} | settings
        lines = [f"{program}_{name}: {value}" for name, value in own.items()]
        lines += ["plugins: print", f"aggregate: {keys}", "print_output: csv", "print_refresh_time: 1"]
        lines += [f"print_output_file: {self.printed}", "print_output_file_append: true", ""]
        config.write_text("\n".join(lines))
        super().__init__([*host.prefix, need_program(program), "-f", config], folder / f"{program}.log")
        try:
            self.wait_for_log("waiting for sFlow" if program == "sfacctd" else "waiting for NetFlow")
        except BaseException:
            self.kill()
            raise
        # The plugin starts after the socket is open.
        time.sleep(1)

    def rows(self) -> list[dict[str, str]]:
        whole_lines = self.printed.read_text().rpartition("\n")[0] if self.printed.exists() else ""
        return list(csv.DictReader(whole_lines.splitlines()))

    def octets_by(self, columns: Sequence[str]) -> Counter[tuple[str, ...]]:
        octets: Counter[tuple[str, ...]] = Counter()
        for row in self.rows():
            octets[tuple(row[column] for column in columns)] += int(row["BYTES"])
        return octets
