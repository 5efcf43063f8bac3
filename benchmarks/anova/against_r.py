"""Hold `Fit.anova` to lmerTest and afex, on their examples. It needs R with those two packages."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import vbglmm

SMALL = 0.001


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["Rscript", Path(__file__).with_name("reference.R"), folder], check=True, capture_output=True)
        tests = pd.read_csv(folder / "tests.csv")
        for (example, formula), own in tests.groupby(["example", "formula"], sort=False):
            ours = vbglmm.fit(formula, pd.read_csv(folder / f"{example}.csv")).anova()
            tests.loc[own.index, ["our_df", "our_p"]] = ours.loc[own["term"], ["df", "p"]].to_numpy()
    print(tests.drop(columns="formula").to_string(float_format="{:.3g}".format))

    large, small = tests[tests["p"] >= SMALL], tests[tests["p"] < SMALL]
    gaps = (large["our_p"] - large["p"]).abs()
    print(f"\n{len(tests)} terms, of which {(tests['df'] == tests['our_df']).sum()} have the same df")
    print(f"{((tests['p'] < 0.05) == (tests['our_p'] < 0.05)).sum()} are on the same side of 0.05")
    print(f"{len(large)} with p over {SMALL}: a median gap of {gaps.median():.3f}, and at most {gaps.max():.3f}")
    ratios = np.log(small["our_p"]) / np.log(small["p"])
    print(f"{len(small)} with a smaller p: our log p over theirs is {ratios.min():.2f} to {ratios.max():.2f}")


if __name__ == "__main__":
    main()
