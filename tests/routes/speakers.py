"""Real BGP speakers. The router is on the network's sending host, and its neighbour beside the mediator."""

from pathlib import Path

from routes.messages import OWN_AS
from support import Daemon, Host, Network, need_program, wait_until

BMP_PORT = 11019
NEIGHBOUR_AS = 64501
FAMILIES = """
[[neighbors.afi-safis]]
config = {{ afi-safi-name = "ipv4-unicast" }}
add-paths.config = {{ {add_paths} }}
[[neighbors.afi-safis]]
config = {{ afi-safi-name = "ipv6-unicast" }}
add-paths.config = {{ {add_paths} }}
[[neighbors.afi-safis]]
config = {{ afi-safi-name = "l3vpn-ipv4-unicast" }}
"""
GOBGP = """
[global.config]
as = {own_as}
router-id = "{own}"
local-address-list = ["{own}"]
[[neighbors]]
config = {{ neighbor-address = "{other}", peer-as = {other_as} }}
timers.config = {{ connect-retry = 1 }}
"""
FRR = """
frr defaults datacenter
log stdout
route-map IN deny 5
 match ip address prefix-list REFUSED
route-map IN permit 10
 set community 64496:7 additive
ip prefix-list REFUSED permit 10.9.0.0/16
router bgp {own_as}
 bgp router-id {own}
 neighbor {other} remote-as {other_as}
 neighbor {other} timers connect 1
 address-family ipv4 unicast
  neighbor {other} soft-reconfiguration inbound
  neighbor {other} route-map IN in
 exit-address-family
 address-family ipv6 unicast
  neighbor {other} activate
  neighbor {other} soft-reconfiguration inbound
 exit-address-family
 bmp targets station
  bmp monitor ipv4 unicast {policy}
  bmp monitor ipv6 unicast {policy}
  bmp connect {other} port {port} min-retry 100 max-retry 1000
"""


class Gobgp(Daemon):
    def __init__(self, host: Host, folder: Path, config: str) -> None:
        self.host, path = host, folder / f"gobgpd-{host.address}.toml"
        path.write_text(config)
        command = [need_program("gobgpd"), "--pprof-disable", "--api-hosts", "127.0.0.1:50051", "-f", path]
        super().__init__([*host.prefix, *command], path.with_suffix(".log"))

    def command(self, words: str, code: int | None = 0) -> str:
        return str(self.host.run(need_program("gobgp"), "-u", "127.0.0.1", *words.split(), code=code).stdout)

    def wait_for_peer(self) -> None:
        wait_until(lambda: "Establ" in self.command("neighbor", None), lambda: f"a BGP session:\n{self.log}", 60)


def neighbour(net: Network, folder: Path, add_path: bool = False) -> Gobgp:
    ends = {"own": net.mediator.address, "own_as": NEIGHBOUR_AS, "other": net.sender.address, "other_as": OWN_AS}
    return Gobgp(net.mediator, folder, (GOBGP + FAMILIES).format(**ends, add_paths="send-max = 4" * add_path))


def gobgp_router(net: Network, folder: Path, policy: str | None, more: str = "") -> Gobgp:
    ends = {"own": net.sender.address, "own_as": OWN_AS, "other": net.mediator.address, "other_as": NEIGHBOUR_AS}
    if policy:
        station = f'address = "{net.mediator.address}", port = {BMP_PORT}, route-monitoring-policy = "{policy}"'
        more += f"[[bmp-servers]]\nconfig = {{ {station} }}\n"
    return Gobgp(net.sender, folder, (GOBGP + FAMILIES).format(**ends, add_paths="receive = true") + more)


def frr_router(net: Network, folder: Path, policy: str) -> Daemon:
    """Its policy refuses 10.9.0.0/16, and adds a community to the other IPv4 routes."""
    ends = {"own": net.sender.address, "own_as": OWN_AS, "other": net.mediator.address, "other_as": NEIGHBOUR_AS}
    (folder / "bgpd.conf").write_text(FRR.format(**ends, policy=policy, port=BMP_PORT))
    files = ["-f", folder / "bgpd.conf", "-i", folder / "bgpd.pid", "--vty_socket", folder]
    command = [need_program("/usr/lib/frr/bgpd"), "--no_zebra", "--skip_runas", "-M", "bmp", "-P", 0, *files]
    return Daemon([*net.sender.prefix, *command], folder / "bgpd.log")
