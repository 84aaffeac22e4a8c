"""Each sampler's posterior of one parameter, and its evidence, beside quadrature on a fine grid."""

import sys
from pathlib import Path

from numpyro.diagnostics import effective_sample_size
from result_files import recorded

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from grids import case

STEPS = 100
SAMPLERS = {
    "Auto": lambda model: ci.Auto(model, progress=False),
    "ParticleGibbs": ci.ParticleGibbs,
    "SMC2": lambda model: ci.SMC2(model, num_chains=4, num_samples=250),
}


def main() -> None:
    print("| model | by | mean | sd | log evidence |\n" + "|---" * 5 + "|")
    for name in ("volatility", "counts", "switching"):
        model, y, exact = case(name, STEPS)
        mean, sd = exact["sigma"]
        print(f"| {name} | quadrature | {mean:.3f} | {sd:.3f} | {exact['log_evidence']:.2f} |")
        for label, sampler in SAMPLERS.items():
            result = sampler(model).run(0, y)
            drawn = result["posterior"]["sigma"].values
            error = drawn.std() / effective_sample_size(drawn) ** 0.5
            print(
                f"| | `{label}` | {drawn.mean():.3f} ± {error:.3f} | {drawn.std():.3f} |",
                f"{result.attrs['log_evidence']:.2f} ± {cd.evidence_error(result):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    with recorded("quadrature", "The samplers against quadrature"):
        main()
