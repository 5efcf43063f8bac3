"""The data sets that ship with the package, and their credits."""

from pathlib import Path

import pandas as pd

from vbglmm.errors import check_choice

_CRESSIE = "Cressie and Read (1985)"
_DAVIES = "Davies and Goldsmith (1972)"

# name: (what it measures, the study, the R package that it was taken from)
_CREDITS = {
    "cbpp": ("New cases of pleuropneumonia in cattle herds", "Lesnoff et al. (2004)", "lme4"),
    "contraception": ("Contraceptive use in the Bangladesh Fertility Survey", "Huq and Cleland (1990)", "mlmRev"),
    "depression": ("Depression scores in a trial with dropouts", "Proudfoot et al. (2003)", "HSAUR3"),
    "dyestuff": ("Yield of dyestuff by batch", _DAVIES, "lme4"),
    "election": ("Views on abortion in the 2011 Canadian Election Study", "Fournier et al. (2013)", "carData"),
    "epilepsy": ("Seizure counts in a drug trial, with the baseline as time 0", "Thall and Vail (1990)", "MASS"),
    "gcse": ("Marks for a written paper and for coursework, in 40 schools", "Rasbash et al. (2000)", "mlmRev"),
    "grouseticks": ("Ticks on red grouse chicks, by brood and location", "Elston et al. (2001)", "lme4"),
    "housing": ("Where homeless people lived over two years", "Hurlburt, Wood and Hough (1996)", "multgee"),
    "insteval": ("Students' ratings of lecturers", "Lecture evaluations at ETH Zurich", "lme4"),
    "orange": ("The girth of five orange trees as they grew", "Draper and Smith (1998)", "datasets"),
    "pastes": ("Strength of a paste, by cask within batch", _DAVIES, "lme4"),
    "penicillin": ("Zones of inhibition, by plate and sample", _DAVIES, "lme4"),
    "salamanders": ("Salamander counts in mined and unmined streams", "Price et al. (2016)", "glmmTMB"),
    "sids": ("Sudden infant deaths in North Carolina's counties, 1974 to 1978", _CRESSIE, "spData"),
    "sids_neighbours": ("The pairs of those counties that are neighbours", _CRESSIE, "spData"),
    "six_cities": ("Children's wheezing at four ages", "Fitzmaurice and Laird (1993)", "geepack"),
    "sleepstudy": ("Reaction times over days of restricted sleep", "Belenky et al. (2003)", "lme4"),
    "toenail": ("Severity of a toenail infection under two treatments", "De Backer et al. (1998)", "HSAUR3"),
    "verbagg": ("Answers to a questionnaire on verbal aggression", "De Boeck and Wilson (2004)", "lme4"),
}


def catalogue() -> pd.DataFrame:
    """The data sets by name, with a `description`, the `study` to cite, and the R `package` that each came from."""
    table = pd.DataFrame.from_dict(_CREDITS, orient="index", columns=["description", "study", "package"])
    return table.rename_axis("name")


def load(name: str) -> pd.DataFrame:
    """A new copy of one of the data sets in `catalogue()`."""
    check_choice("data set", name, _CREDITS)
    (path,) = (Path(__file__).parent / "data").glob(f"{name}.csv*")  # the large ones are compressed
    return pd.read_csv(path)
