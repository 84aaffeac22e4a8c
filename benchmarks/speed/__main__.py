"""Times cardiozoo beside its peers, in float64, on a machine that is doing nothing else."""

import argparse
import os
import sys
from pathlib import Path

import bootstrap
import chains
import command
import jax
import linear
import marginalized
import smoother
import viterbi
from timing import Row, Timed

sys.path.append(str(Path(__file__).parents[1]))

from result_files import recorded

ROWS = {
    "linear": linear.measure_smoothers,
    "short": linear.measure_short_call,
    "gradient": linear.measure_gradients,
    "chains": chains.measure,
    "smoother": smoother.measure,
    "bootstrap": bootstrap.measure,
    "marginalized": marginalized.measure,
    "fast": viterbi.measure_fast,
    "optimal": viterbi.measure_optimal,
}


def line(row: Row) -> str:
    def cell(run: Timed) -> str:
        microseconds = float(f"{1e6 * run.seconds / row.steps:.3g}")
        return f"{microseconds:g} ({run.compile_seconds:.1f})"

    ratio = min(peer.seconds for peer in row.peers) / row.ours.seconds
    verdict = f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.1f}× slower"
    peers = ", ".join(f"{peer.name} {cell(peer)}" for peer in row.peers)
    return f"| {row.work} | {cell(row.ours)} | {peers} | {verdict} | {row.agreement} |"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)} and command; all by default")
parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
options = parser.parse_args()
chosen = options.rows or [*ROWS, "command"]
jax.config.update("jax_enable_x64", True)
with recorded("speed", "The methods' speed beside peers", keep=ROWS.keys() <= set(chosen)):
    print(
        "| work | ours: µs a step (s to compile) | against | ratio | check |\n" + "|---" * 5 + "|"
    )
    for name in filter(ROWS.get, chosen):
        found = ROWS[name]()
        for row in [found] if isinstance(found, Row) else found:
            print(line(row), flush=True)
if "command" in chosen and options.data:
    print()
    command.report(options.data / "formats" / "100")
elif "command" in chosen:
    print("\nThe whole-process row needs --data, a folder with MIT-BIH record 100 in formats/.")
