"""Measures flowfold and its peers, for docs/performance.md. Needs two CPUs, root and an idle machine."""

import argparse
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import plots, report
from bench.cases import carrier, checkpoints, cost, features, in_front, rate, routes, scale
from bench.lab import Lab
from bench.processes import BenchError
from support import ROOT, flowfold

PAGE = ROOT / "docs/performance.md"
CASES = {
    "carrier": carrier.cost,
    "carrier-rate": carrier.rate,
    "carrier-scale": carrier.scale,
    "checkpoints": checkpoints.cost,
    "file": cost.file,
    "live": cost.live,
    "sflow": in_front.sflow,
    "tee": in_front.tee,
    "routes": routes.routes,
    "lossless": rate.lossless,
    "sustained": rate.sustained,
    "latency": rate.latency,
    "hand-off": rate.hand_off,
    "memory": scale.memory,
    "threads": scale.threads,
    "merge": scale.merge,
    "features": features.features,
    "formats": features.formats,
}


def parse_arguments() -> argparse.Namespace:
    listing = "benchmarks:\n" + "\n".join(f"  {name:14} {case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(
        "benches/run", description=__doc__, epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works; keeps docs/ as it is")
    parser.add_argument("--seed", type=int, default=1, help="of the traffic (default: 1)")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in CASES]:
        parser.error(f"no benchmark is named {unknown[0]}; there are {', '.join(CASES)}")
    if os.geteuid() != 0 or len(os.sched_getaffinity(0)) < 2:
        parser.error("the benchmarks need two CPUs, and root for their network namespaces")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    results = ROOT / ("target/benches-quick" if arguments.quick else "target/benches")
    images = results if arguments.quick else ROOT / "docs/images"
    for folder in (results, images):
        folder.mkdir(parents=True, exist_ok=True)
    setting = {
        "version": flowfold("--version").stdout.strip(),
        "hardware": report.hardware(),
        "traffic": f"seed {arguments.seed}" + (", quick sizes" if arguments.quick else ""),
    }
    failed = False
    with TemporaryDirectory(prefix="flowfold-bench-") as scratch:
        lab = Lab(Path(scratch), arguments.seed, arguments.quick)
        for name in arguments.names or CASES:
            start = time.monotonic()
            try:
                table = CASES[name](lab)
            except (BenchError, AssertionError) as error:
                print(f"{name} failed: {error}", file=sys.stderr)
                failed = True
                continue
            report.save(results, name, table, setting)
            plots.draw(table, images / f"bench-{name}.svg")
            if not arguments.quick:
                plot = f"\n![{table.title}](images/bench-{name}.svg)\n" if table.plot else ""
                report.publish(PAGE, name, table.markdown() + plot)
                report.publish(PAGE, "setting", f"Measured with {'; '.join(setting.values())}.\n")
            print(table.markdown(), flush=True)
            print(f"{name} took {time.monotonic() - start:.0f} s; it is in {results}\n", file=sys.stderr)
    return int(failed)


sys.exit(main())
