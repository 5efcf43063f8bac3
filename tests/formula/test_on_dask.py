import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbglmm


@pytest.mark.filterwarnings("ignore::vbglmm.VbglmmWarning")
def test_partitions_learn_what_one_table_does(data, assert_same):
    table = data.assign(d=pd.to_datetime(data.k, unit="D"))
    fitted = table[(table.f != "a") | (table.h != "u")]
    formula = "y ~ f * h + ave(x, s) + log(z) + as.Date(d) + (np.log(z) || paste0('id', g))"
    whole, apart = (
        vbglmm.fit(formula, each)._specification.replay(table, groups="fresh")
        for each in (fitted, dd.from_pandas(fitted, npartitions=3))
    )
    assert_same(whole, apart)
    assert apart.groupings[0].columns == ("Intercept", "log(z)")
    assert np.abs(apart.departure.toarray()).max() > 0.5
    np.testing.assert_allclose(apart.departure.toarray(), whole.departure.toarray(), atol=1e-9)
